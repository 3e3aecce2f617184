package trace

import (
	"math"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const sector = device.SectorSize

// A format is one layout of a line. Adding one takes a function and a row in formats.
type format struct {
	name string
	// parse fills p.entry from p.fields, and reports whether they are a request.
	parse func(p *parser) bool
	// unit is that of the line's time.
	unit time.Duration
	// columns words the fields for messages, and header is how the format's
	// publishers name them, in lower case.
	columns []string
	header  string

	commas       bool
	wholeSeconds bool
	// freeText formats have lines of words, which parse tells apart itself.
	freeText bool
}

// The formats that code outside their parsers knows of.
const (
	mqsim    = "mqsim"
	disksim  = "disksim"
	blkparse = "blkparse"
	fio      = "fio"
)

var formats = []*format{
	{name: "msr", parse: parseMSR, unit: 100 * time.Nanosecond, commas: true,
		columns: []string{"100 ns ticks", "host", "disk", "Read or Write", "offset", "bytes", "response time"},
		header:  "timestamp,hostname,disknumber,type,offset,size,responsetime"},
	{name: "spc", parse: parseSPC, unit: time.Second, commas: true,
		columns: []string{"volume", "sector", "bytes", "r or w", "seconds"},
		header:  "asu,lba,size,opcode,timestamp"},
	{name: mqsim, parse: parseMQSim, unit: time.Nanosecond,
		columns: []string{"ns", "device", "sector", "sectors", "0 write or 1 read"}},
	{name: disksim, parse: parseDiskSim, unit: time.Millisecond,
		columns: []string{"ms", "device", "sector", "sectors", "hex flags"}},
	{name: blkparse, parse: parseBlkparse, unit: time.Second, freeText: true,
		columns: []string{"device", "CPU", "sequence", "seconds", "pid", "action", "RWBS", "sector + sectors"}},
	{name: fio, parse: parseFio, unit: time.Microsecond, freeText: true,
		columns: []string{"µs in version 3", "file", "action", "offset", "bytes"}},
	{name: "alibaba", parse: parseAlibaba, unit: time.Microsecond, commas: true,
		columns: []string{"device", "R or W", "offset", "bytes", "µs"},
		header:  "device_id,opcode,offset,length,timestamp"},
	{name: "tencent", parse: parseTencent, unit: time.Second, commas: true, wholeSeconds: true,
		columns: []string{"seconds", "sector", "sectors", "0 read or 1 write", "volume"},
		header:  "timestamp,offset,size,iotype,volumeid"},
	{name: "fiu", parse: parseFIU, unit: time.Nanosecond,
		columns: []string{"ns", "pid", "process", "sector", "sectors", "R or W", "major", "minor", "MD5"}},
	{name: "systor", parse: parseSystor, unit: time.Second, commas: true,
		columns: []string{"seconds", "response time", "R or W", "LUN", "offset", "bytes"},
		header:  "timestamp,response,iotype,lun,offset,size"},
	{name: "cloudphysics", parse: parseCloudPhysics, unit: time.Second, commas: true, wholeSeconds: true,
		columns: []string{"version", "seconds", "SCSI opcode", "bytes", "sector"},
		header:  "version,time,op,size,lbn"},
	{name: "baleen", parse: parseBaleen, unit: time.Second,
		columns: []string{"block", "offset", "bytes", "seconds", "op", "3 to 5 more"}},
}

// Formats names the formats that a Reader knows.
func Formats() []string {
	var names []string
	for _, f := range formats {
		names = append(names, f.name)
	}
	return names
}

func formatNamed(text string) (*format, error) {
	name, err := units.ParseChoice(text, Formats()...)
	if err != nil {
		return nil, usage.Errorf("--trace-format: %w", err)
	}
	return formats[slices.Index(Formats(), name)], nil
}

func parseMSR(p *parser) bool {
	if p.has(7, 7) {
		p.entry = entry{time: timestamp{whole: p.number(0)}, volume: p.join(p.fields[1], '_', p.numbered(2)),
			op: p.direction(3), offset: p.size(4, 1), bytes: p.size(5, 1)}
	}
	return true
}

func parseSPC(p *parser) bool {
	if p.has(5, math.MaxInt) {
		p.entry = entry{volume: p.numbered(0), offset: p.size(1, sector), bytes: p.size(2, 1), op: p.direction(3), time: p.decimal(4)}
		if len(p.fields[3]) > 1 { // Or an MSR trace whose host is a number would fit.
			p.bad(3, "r or w")
		}
	}
	return true
}

func parseMQSim(p *parser) bool {
	if p.has(5, 5) {
		p.entry = entry{time: timestamp{whole: p.number(0)}, volume: p.numbered(1),
			offset: p.size(2, sector), bytes: p.size(3, sector), op: p.bit(4, device.Write, device.Read)}
	}
	return true
}

func parseDiskSim(p *parser) bool {
	if p.has(5, 5) {
		p.entry = entry{time: p.decimal(0), volume: p.numbered(1), offset: p.size(2, sector), bytes: p.size(3, sector)}
		if p.hex(4)&1 == 0 {
			p.entry.op = device.Write
		}
	}
	return true
}

func parseAlibaba(p *parser) bool {
	if p.has(5, 5) {
		p.entry = entry{volume: p.fields[0], op: p.direction(1), offset: p.size(2, 1), bytes: p.size(3, 1), time: timestamp{whole: p.number(4)}}
	}
	return true
}

func parseTencent(p *parser) bool {
	if p.has(5, 5) {
		p.entry = entry{time: timestamp{whole: p.number(0)}, offset: p.size(1, sector), bytes: p.size(2, sector),
			op: p.bit(3, device.Read, device.Write), volume: p.numbered(4)}
	}
	return true
}

// parseFIU counts from the end of the line, as a process's name may have spaces.
func parseFIU(p *parser) bool {
	if n := len(p.fields); p.has(9, math.MaxInt) {
		p.entry = entry{time: timestamp{whole: p.number(0)}, offset: p.size(n-6, sector), bytes: p.size(n-5, sector),
			op: p.direction(n - 4), volume: p.join(p.numbered(n-3), ':', p.numbered(n-2))}
	}
	return true
}

func parseSystor(p *parser) bool {
	if p.has(6, 6) {
		p.entry = entry{time: p.decimal(0), volume: p.numbered(3), offset: p.size(4, 1), bytes: p.size(5, 1)}
		if len(p.fields[2]) == 0 {
			p.entry.bytes = 0
		} else {
			p.entry.op = p.direction(2)
		}
	}
	return true
}

// soleVolume names the volume of a format that has only one.
var soleVolume = []byte("0")

func parseCloudPhysics(p *parser) bool {
	if !p.has(5, 5) {
		return false
	}
	version, seconds, opcode := p.number(0), p.number(1), p.hex(2)
	p.entry = entry{time: timestamp{whole: seconds}, volume: soleVolume, bytes: p.size(3, 1), offset: p.size(4, sector)}
	switch opcode {
	case 0x08, 0x28, 0xa8, 0x88: // READ(6), (10), (12), (16)
	case 0x0a, 0x2a, 0xaa, 0x8a:
		p.entry.op = device.Write
	case 0x35, 0x91: // SYNCHRONIZE CACHE(10), (16)
		p.entry.op = device.Flush
	default:
		p.entry.bytes = 0
	}
	// These tell the format from Tencent's, which is five numbers too.
	switch {
	case version > math.MaxUint16:
		p.bad(0, "a version")
	case opcode > math.MaxUint8:
		p.bad(2, "a SCSI opcode")
	case p.entry.bytes == 1:
		p.bad(3, "a size in bytes")
	}
	return true
}

// baleenBlock is the size of a block, and so the distance between two.
const baleenBlock = 8 * units.MiB

func parseBaleen(p *parser) bool {
	if !p.has(8, 10) {
		return false
	}
	block, offset := uint64(p.number(0)), p.size(1, 1)
	if blocks := uint64(MaxOffset / baleenBlock); block >= blocks {
		block = mix(block) % blocks // An id that is itself a hash.
	}
	if offset > baleenBlock {
		p.bad(1, "an offset within a block of 8 MiB")
		return false
	}
	p.entry = entry{volume: soleVolume, offset: int64(block)*baleenBlock + offset, bytes: p.size(2, 1), time: p.decimal(3)}
	switch string(p.fields[4]) {
	case "1", "2", "5":
	case "3", "4", "6":
		p.entry.op = device.Write
	default:
		p.bad(4, "an op from 1 to 6")
	}
	return true
}

// mix is SplitMix64's finalizer.
func mix(z uint64) uint64 {
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}
