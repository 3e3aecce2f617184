package sim

import (
	"cmp"
	"fmt"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/result"
	"flashemu/internal/workload/trace"
)

// An outcome is what is counted of a request.
type outcome struct {
	op            device.Op
	offset, bytes int64
	start         device.Time
	failure       error
}

// A tally counts requests. The zero value is ready to use.
type tally struct {
	// A side is made when it is first needed, as it takes a third of a megabyte.
	sides      [device.Trim + 1]*result.Recorder
	errors     int64
	firstError error
}

func (t *tally) side(op device.Op) *result.Recorder {
	if t.sides[op] == nil {
		t.sides[op] = result.NewRecorder()
	}
	return t.sides[op]
}

// record counts a request that has just completed. log may be nil, and its time 0 is began.
func (t *tally) record(o *outcome, now, began device.Time, log *trace.LatencyLog) {
	if o.failure != nil {
		t.errors, t.firstError = t.errors+1, cmp.Or(t.firstError, o.failure)
		return
	}
	t.side(o.op).Record(o.bytes, now.Sub(o.start))
	if log != nil {
		log.Add(now.Sub(began), now.Sub(o.start), o.op, o.offset, o.bytes)
	}
}

func (t *tally) merge(other *tally) {
	for op, side := range other.sides {
		if side != nil {
			t.side(device.Op(op)).Merge(side)
		}
	}
	t.errors, t.firstError = t.errors+other.errors, cmp.Or(t.firstError, other.firstError)
}

// job gives the tally as rates over the time elapsed.
func (t *tally) job(name string, load result.Load, elapsed time.Duration) result.Job {
	var sides [len(t.sides)]*result.Side
	for op, side := range t.sides {
		if side != nil {
			sides[op] = new(side.Side(elapsed))
		}
	}
	return result.Job{Name: name, Load: load, Seconds: elapsed.Seconds(), Errors: t.errors,
		Read: *cmp.Or(sides[device.Read], new(result.Side)), Write: *cmp.Or(sides[device.Write], new(result.Side)),
		Trim: sides[device.Trim], Flush: sides[device.Flush]}
}

// run is job for a whole run, and adds to its warnings.
func (t *tally) run(elapsed time.Duration, warnings []string) result.Run {
	if t.errors > 0 {
		warnings = append(warnings, fmt.Sprintf("%s requests failed and are left out of the figures; the first: %v", units.Count(t.errors), t.firstError))
	}
	if elapsed == 0 {
		warnings = append(warnings, "the requests took no time on the drive's clock, so they have no rate and IOPS is given as 0")
	}
	all := t.job("", result.Load{}, elapsed)
	return result.Run{Kind: result.KindSim, Version: result.RunVersion, Seconds: all.Seconds, Errors: all.Errors,
		Read: all.Read, Write: all.Write, Trim: all.Trim, Flush: all.Flush, Warnings: warnings}
}
