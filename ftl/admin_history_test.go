package ftl

import (
	"context"
	"errors"
	"math"
	"slices"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// weights is a Policy whose answers may be the worst there are: with a negative
// weight on garbage, it always wants the fullest victim.
type weights struct {
	invalid, aging, read float64
	retireRBER           float64
}

func (weights) Validate() error                    { return nil }
func (w weights) Retires(rber float64, _ int) bool { return rber > w.retireRBER }

func (weights) Degraded(s Space) string {
	if s.InUse > s.Capacity {
		return "full"
	}
	return ""
}

func (w weights) Victim(s Ratios, _ bool) float64 {
	return w.invalid*s.Invalid + w.aging*s.Aging + w.read*s.Read
}

func (w weights) Fill(s Ratios, forHost, degraded bool) float64 {
	return w.aging * s.Aging * float64(2*oneIf(forHost != degraded)-1)
}

func anyPolicy(t *rapid.T) Policy {
	return weights{
		invalid: pick(t, "invalid", 0.4, 0, -1), aging: pick(t, "aging", 0.3, -1, math.NaN()), read: pick(t, "reads", 0.3, 9),
		retireRBER: pick(t, "retire", 1, 0.0015, 0.002), // never, and after 6 and 30 cycles
	}
}

func anyVariance(t *rapid.T, c *Config) {
	c.RemapLog = RemapLog{Size: pick[int64](t, "log", 0, 64, mib), EntryTime: pick(t, "entry", 0, 100*us)}
	if rapid.Bool().Draw(t, "variant") {
		c.Policy, c.GC, c.Allocation = anyPolicy(t), pick(t, "victim", scoredGC, c.GC), pick(t, "fill", focusedAllocation, c.Allocation)
	}
}

// errUndecided stays in a request until the drive accepts or refuses it.
var errUndecided = errors.New("undecided")

// An effect is what a request or an admin op does to the plain array. Each is
// applied once the drive has decided on it, and those that touch the same bytes in
// the order of their submission.
type effect struct {
	decided func() bool
	apply   func()
	// crashed, if set, is called instead if the drive dies first.
	crashed func()
}

func (h *history) settle() {
	h.effects = slices.DeleteFunc(h.effects, func(e effect) bool {
		decided := e.decided()
		if decided {
			e.apply()
		}
		return decided
	})
}

// lose ends the effects of a drive that has crashed.
func (h *history) lose() {
	if h.settle(); len(h.effects) > 0 && h.effects[0].crashed != nil {
		h.effects[0].crashed()
	}
	h.effects = nil
}

// startAdmin starts a remap or a shrink. verdict is given its error, and changes the
// array.
func (h *history) startAdmin(t *rapid.T, start func(done func(error)), verdict func(error), crashed func()) {
	err, inCall := errUndecided, true
	h.effects = append(h.effects, effect{func() bool { return !errors.Is(err, errUndecided) }, func() { verdict(err) }, crashed})
	h.inFlight++
	start(func(outcome error) {
		if inCall || !errors.Is(err, errUndecided) {
			t.Fatalf("done was called within the call, or twice")
		}
		err = outcome
		h.inFlight--
		h.settle()
	})
	inCall = false
}

func (h *history) remap(t *rapid.T) {
	m := h.drive.mapper
	count := 1 + h.random.Int64N(max(1, m.logicalUnits/pickOf(h.random, int64(2), 8)))
	dst, src, length := h.random.Int64N(m.logicalUnits-count+1)*m.unit, h.random.Int64N(m.logicalUnits-count+1)*m.unit, count*m.unit
	src += pick[int64](t, "skew", 0, 0, 0, 0, device.SectorSize, m.size)
	malformed := max(dst, src)-min(dst, src) < length || src%m.unit != 0 || max(dst, src)+length > m.size
	move := func() {
		h.remapped += length
		moveWithin(h.want, dst, src, length)
		moveWithin(h.written, dst/device.SectorSize, src/device.SectorSize, length/device.SectorSize)
	}
	h.startAdmin(t, func(done func(error)) { h.drive.Remap(dst, src, length, done) }, func(err error) {
		switch wrong := malformed || max(dst, src)+length > h.size; {
		case err == nil && !wrong:
			move()
		case err == nil || !wrong && !m.readOnly():
			t.Fatalf("remap of %d from %d to %d, size %d: %v", length, src, dst, h.size, err)
		}
	}, func() {
		if m.counters.RemappedBytes > h.remapped { // The contents had moved.
			move()
		}
	})
}

func moveWithin[T any](array []T, dst, src, length int64) {
	copy(array[dst:], array[src:src+length])
	clear(array[src : src+length])
}

func (h *history) shrink(t *rapid.T) {
	m := h.drive.mapper
	size := (m.logicalUnits - h.random.Int64N(m.logicalUnits/4+1)) * m.unit
	trimmed := size < m.size && rapid.Bool().Draw(t, "trim first")
	alone := h.shrinks == 1 // An earlier one would put the trim out of range.
	if trimmed {
		h.issue(t, &device.Request{Op: device.Trim, Offset: size, Length: m.size - size})
	}
	h.startAdmin(t, func(done func(error)) { h.drive.Shrink(size, done) }, func(err error) {
		switch {
		case err == nil && (size > h.size || slices.Contains(h.written[size/device.SectorSize:], true)):
			t.Fatalf("a shrink from %d to %d dropped data", h.size, size)
		case err == nil:
			h.size = size
		case trimmed && size <= h.size && !m.readOnly() && alone:
			t.Fatalf("a shrink to %d was refused after a trim: %v", size, err)
		}
		h.shrinks--
	}, nil)
}

func (h *history) addAdminOps(actions map[string]func(*rapid.T)) map[string]func(*rapid.T) {
	actions["remap"] = h.remap
	actions["shrink"] = func(t *rapid.T) {
		h.shrinks++
		h.shrink(t)
	}
	actions["fill"] = func(t *rapid.T) {
		if err := h.drive.Fill(context.Background()); err != nil && !h.drive.mapper.readOnly() {
			t.Fatalf("%v", err)
		}
	}
	actions["change the policy"] = func(t *rapid.T) {
		_ = h.drive.SetPolicy(anyPolicy(t)) // It may refuse.
	}
	actions["age under a load"] = func(t *rapid.T) {
		m := h.drive.mapper
		a, err := private.Of(h.drive).Ager()
		if err != nil {
			t.Fatalf("%v", err)
		}
		footprint := 1 + h.random.Int64N(m.logicalUnits)
		a.Footprint(footprint * m.unit)
		for range 300 {
			a.Write([]uint32{uint32(h.random.Int64N(footprint))})
		}
		a.Close()
	}
	return actions
}
