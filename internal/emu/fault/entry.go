package fault

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"flashemu/device"
)

// rampSteps is the fewest steps in which a ramp reaches its factor.
const rampSteps = 1000

// An entry is a fault in force.
type entry struct {
	Fault
	kind *kind
	// enforced is when it first took effect, or device.Never.
	enforced device.Time

	// factor is a slowdown's at present. A ramp began at the factor from, when the Set's
	// clock showed began.
	factor, from float64
	began        time.Duration
	// random picks the requests to delay.
	random *rand.Rand
	// healed has the sectors of an unreadable range that have been written since.
	healed sectorSet
}

// entries are an injector's faults, oldest first.
type entries []*entry

// add gives the list with f, which has passed its kind's check, and f's entry. It may
// change the list in place.
func (list entries) add(f Fault, k *kind) (entries, *entry, error) {
	f = k.own(f)
	added := &entry{Fault: f, kind: k, enforced: device.Never, from: 1}
	others := 0
	list = slices.DeleteFunc(list, func(e *entry) bool {
		replaced := e.kind == k && e.Die == f.Die && e.Offset == f.Offset && e.Length == f.Length
		if replaced {
			added.from = e.factor
		} else if e.kind == k {
			others++
		}
		return replaced
	})
	if k.ranged && others >= maxRanges {
		return list, nil, fmt.Errorf("%d %s ranges are more than the limit of %d; clear them, or use longer ones", others+1, k.name, maxRanges)
	}
	return append(list, added), added, nil
}

// without gives the list less the faults of a kind, or of all kinds for nil.
func (list entries) without(k *kind) entries {
	return slices.DeleteFunc(list, func(e *entry) bool { return k == nil || e.kind == k })
}

// ramp brings a slowdown's factor to the time now, and gives when it next changes.
func (e *entry) ramp(now time.Duration) (next time.Duration) {
	elapsed := now - e.began
	if elapsed >= e.Over {
		e.factor, e.Over = e.Factor, 0
		return Never
	}
	e.factor = e.from + float64((e.Factor-e.from)*(float64(elapsed)/float64(e.Over)))
	return min(now+max(e.Over/rampSteps, 1), e.began+e.Over)
}

// spent reports whether the fault has come to do nothing.
func (e *entry) spent() bool {
	if e.Heal {
		first, end := e.sectors()
		return e.healed.count == end-first
	}
	return e.Factor == 1 && e.Over == 0
}

// describe gives the words that inject the fault, on a device that may have shrunk.
func (e *entry) describe(size int64) (text string, ok bool) {
	f := e.Fault
	if e.kind.ranged {
		if f.Length = min(f.Length, size-f.Offset); f.Length <= 0 {
			return "", false
		}
	}
	if e.Over > 0 {
		return fmt.Sprintf("%v (now %.4g)", f, e.factor), true
	}
	return f.String(), true
}

// sectors gives those that a range touches.
func (e *entry) sectors() (first, end int64) {
	return e.Offset / device.SectorSize, (e.Offset + e.Length + device.SectorSize - 1) / device.SectorSize
}

// touches reports whether a range has any of those bytes, and has not healed there.
func (e *entry) touches(offset, length int64) bool {
	from, to := max(offset, e.Offset), min(offset+length, e.Offset+e.Length)
	return from < to && !e.healed.hasAll(from/device.SectorSize, (to+device.SectorSize-1)/device.SectorSize)
}

func (list entries) touch(offset, length int64) bool {
	for _, e := range list {
		if e.touches(offset, length) {
			return true
		}
	}
	return false
}

// heal takes the sectors that those bytes cover in full.
func (e *entry) heal(offset, length int64) {
	first, end := e.sectors()
	e.healed.add(max(first, (offset+device.SectorSize-1)/device.SectorSize), min(end, (offset+length)/device.SectorSize))
}
