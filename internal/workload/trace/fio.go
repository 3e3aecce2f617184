package trace

import (
	"time"

	"flashemu/device"
)

// shortestWait is the least that a wait counts for, by fio's HOWTO.
const shortestWait = 100 * time.Microsecond

// fioWait follows the HOWTO, by which a wait counts from the one before.
func (p *parser) fioWait(ticks int64) {
	most := int64(MaxSpan / p.format.unit)
	if ticks = min(ticks, most); time.Duration(ticks)*p.format.unit >= shortestWait {
		p.fioWaited = min(p.fioWaited+ticks, most)
	}
}

// parseFio reads the logs that read_iolog in fio's iolog.c does.
func parseFio(p *parser) bool {
	if f := p.fields; len(f) == 4 && is(f[0], "fio") && is(f[1], "version") && is(f[3], "iolog") {
		// fio appends to a log that exists, so this line may come again.
		version, _ := digits(f[2])
		if version != 2 && version != 3 {
			p.failf("fio iolog version %s is not supported; versions 2 and 3 are", quote(f[2]))
			return false
		}
		p.fioVersion = int(version)
		return false
	}
	if p.fioVersion == 0 {
		p.failf(`the log does not start with "fio version 2 iolog" or "fio version 3 iolog"`)
		return false
	}
	file, e := p.fioVersion-2, &p.entry
	if !p.has(file+2, file+4) {
		return false
	}
	e.time, e.volume = timestamp{whole: p.fioWaited}, p.fields[file]
	if p.fioVersion == 3 {
		e.time.whole = p.number(0)
	}
	switch action := p.fields[file+1]; {
	case is(action, "read"):
	case is(action, "write"):
		e.op = device.Write
	case is(action, "trim"):
		e.op = device.Trim
	case is(action, "sync"), is(action, "datasync"), is(action, "syncfs"), string(action) == "sync_file_range":
		e.op = device.Flush
		return true
	case is(action, "add"), is(action, "open"), is(action, "close"):
		return false
	case is(action, "wait") && p.fioVersion == 3:
		p.fioStrayWaits++
		return false
	case is(action, "wait"):
		if p.has(file+3, file+4) {
			p.fioWait(p.number(file + 2))
		}
		return false
	default:
		p.bad(file+1, "one of fio's actions")
	}
	if p.has(file+4, file+4) {
		e.offset, e.bytes = p.size(file+2, 1), p.size(file+3, 1)
	}
	return true
}
