package crashtest

import (
	"cmp"
	"fmt"
	"math"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Limits on what is recorded.
const (
	maxWrites  = 1 << 21
	maxWritten = 64 * units.GiB
)

const never = math.MaxInt

// A write is a write, a trim or a write-zeroes of the run.
type write struct {
	op             device.Op
	offset, length int64
	// data is where its bytes lie in the history's store.
	data int64
	// volatileUntil is the last cut that can take it.
	volatileUntil int
	failed        bool
}

// A cut is a moment at which the power may go: just before a flush or a FUA write
// ends, or at the end. Whatever an earlier moment since the last cut could leave, this
// one can too, and it comes after more marks.
type cut struct {
	// writes had been sent by then, and marks is the bytes that the run had printed.
	writes int
	marks  int64
}

// A history is what a run has asked of the drive. It belongs to the drive's goroutine
// while it is being recorded.
type history struct {
	data device.Store
	// printed gives the bytes of marks so far.
	printed func() int64
	// protected makes each write durable as it is acknowledged.
	protected bool

	writes  []write
	cuts    []cut
	flushes int
	written int64
	// acknowledged lists the writes that have ended, in that order. Flushes have covered
	// the first flushed.
	acknowledged []int
	flushed      int
	// failure is that of the first write that failed, and err why the record is incomplete.
	failure, err error
}

// begin notes a request, and gives what to call when it has ended.
func (h *history) begin(r *device.Request) (end func()) {
	switch {
	case r.Op == device.Flush:
		covers := len(h.acknowledged)
		return func() {
			if h.flushes++; r.Err == nil && covers > h.flushed {
				h.makeDurable(h.acknowledged[h.flushed:covers]...)
				h.flushed = covers
			}
		}
	case r.Op == device.Read || r.Length == 0 || h.err != nil:
		return func() {}
	}
	i := len(h.writes)
	h.add(r)
	return func() {
		switch {
		case r.Err != nil:
			h.writes[i].failed, h.failure = true, cmp.Or(h.failure, r.Err)
		case r.FUA || h.protected:
			h.makeDurable(i)
		default:
			h.acknowledged = append(h.acknowledged, i)
		}
	}
}

func (h *history) add(r *device.Request) {
	h.writes = append(h.writes, write{op: r.Op, offset: r.Offset, length: r.Length, data: h.written, volatileUntil: never})
	if len(h.writes) > maxWrites || h.written+int64(len(r.Data)) > maxWritten {
		h.err = usage.Errorf("--run is past the limit of %d writes or %s; move its first part to --setup", maxWrites, units.Size(maxWritten))
	} else if r.Op == device.Write {
		if err := h.data.Write(r.Data, h.written); err != nil {
			h.err = fmt.Errorf("recording --run: %w", err)
		}
		h.written += r.Length
	}
}

func (h *history) makeDurable(writes ...int) {
	for _, i := range writes {
		h.writes[i].volatileUntil = len(h.cuts)
	}
	h.addCut()
}

func (h *history) addCut() { h.cuts = append(h.cuts, cut{len(h.writes), h.printed()}) }
