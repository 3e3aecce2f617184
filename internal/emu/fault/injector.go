package fault

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
)

// refusalTime is how long a request takes that fails at once. It is not 0, so that the
// clock moves on under a simulated client that tries again and again.
const refusalTime = 10 * time.Microsecond

var (
	errDead       = fmt.Errorf("%w: the drive has been made dead", device.ErrIO)
	errUnreadable = fmt.Errorf("%w: the range has been made unreadable", device.ErrIO)
	errUnwritable = fmt.Errorf("%w: the range has been made to fail writes", device.ErrIO)
)

// A Target is what an injector stands in front of.
type Target struct {
	Device device.Device
	// Drive is the one that holds Device's data. It is nil for an array.
	Drive *ftl.Drive
	// Locate gives the drive's address of offset, or a negative one if it has none, and how
	// many bytes from there, up to limit, lie in a row. It is nil if Device is the drive.
	Locate func(offset, limit int64) (address, length int64)
	// Fail takes a member out of its array.
	Fail func() error
}

// effects are what an injector's faults come to.
type effects struct {
	drive     ftl.Faults
	stallFrom device.Time

	dead, hang bool
	delay      *entry
	// corrupt is in order of offset.
	unreadable, unwritable, corrupt entries
}

// An Injector is a device that passes requests on to its target, but for what its faults
// do to them. A request meets dead, delay, hang and the ranges in that order.
type Injector struct {
	queue  *device.Queue
	target Target
	// stream tells its random numbers from those of the stack's other injectors.
	stream uint64
	faults entries

	effects
	// active is false if no request needs a look.
	active bool
	// held waits for a hang to end, and delayed for its times, in their order.
	held, delayed []waiter

	// refused counts the requests that failed at once, and unreadBytes those of the failed
	// reads that the target never saw.
	refused, unreadBytes int64
}

// A waiter is a request that has not reached the target yet.
type waiter struct {
	*device.Request
	// exact says that it must not be corrupted.
	exact bool
	due   device.Time
}

// Size is the target's.
func (in *Injector) Size() int64 { return in.target.Device.Size() }

// Submit starts r.
func (in *Injector) Submit(r *device.Request) {
	if in.active {
		in.arrive(waiter{Request: r})
		return
	}
	in.target.Device.Submit(r)
}

// SubmitExact implements private.Front.
func (in *Injector) SubmitExact(r *device.Request) {
	if in.active {
		in.arrive(waiter{Request: r, exact: true})
		return
	}
	in.target.Device.Submit(r)
}

// Prefetch implements private.Prefetcher, if the target is a drive.
func (in *Injector) Prefetch(offsets []int64) {
	if t := &in.target; t.Drive != nil && t.Locate == nil {
		private.Of(t.Drive).Prefetch(offsets)
	}
}

// UnreadBytes counts those of the reads that failed here, which the target never saw.
func (in *Injector) UnreadBytes() int64 { return in.unreadBytes }

func (in *Injector) arrive(w waiter) {
	if in.dead || in.delay == nil || in.delay.random.Float64() >= in.delay.Share {
		in.pass(w)
		return
	}
	// One that is dated back, or that meets a shorter delay, may be due before the last.
	w.due = in.queue.Now().Add(in.delay.Delay)
	i := len(in.delayed)
	for i > 0 && in.delayed[i-1].due > w.due {
		i--
	}
	in.delayed = slices.Insert(in.delayed, i, w)
	in.queue.At(w.due, (*delayTimer)(in))
}

// A delayTimer is an Injector seen as the event that ends its first delay.
type delayTimer Injector

func (t *delayTimer) Fire() {
	w := t.delayed[0]
	t.delayed = t.delayed[1:]
	(*Injector)(t).pass(w)
}

// pass takes a request that has no delay to wait for.
func (in *Injector) pass(w waiter) {
	switch r := w.Request; {
	case in.dead:
		in.refuse(r, errDead)
	case in.hang:
		in.held = append(in.held, w)
	case in.FailsWrite(r):
		in.refuse(r, errUnwritable)
	case !in.addresses(r):
		in.target.Device.Submit(r)
	case r.Op == device.Read:
		in.read(w)
	default:
		in.write(r)
	}
}

func (in *Injector) refuse(r *device.Request, err error) {
	in.refused++
	in.queue.After(refusalTime, device.EventFunc(func() {
		r.Err = err
		r.Done(r)
	}))
}

// enforce puts the faults into effect, or with suspended takes them all out of it. It
// frees the requests that have nothing left to wait for.
func (in *Injector) enforce(suspended bool) {
	in.faults = slices.DeleteFunc(in.faults, (*entry).spent)
	now := effects{drive: ftl.Faults{SlowDies: map[int]float64{}}}
	in.active = false
	for _, e := range in.faults {
		if !suspended {
			e.enforced = min(e.enforced, in.queue.Latest())
			e.kind.enforce(e, &now)
			in.active = in.active || !e.kind.inDrive
		}
	}
	slices.SortFunc(now.corrupt, func(a, b *entry) int { return cmp.Compare(a.Offset, b.Offset) })
	in.effects = now
	if d := in.target.Drive; d != nil {
		_ = d.SetFaults(now.drive) // Each has passed the drive's own check.
		private.Of(d).StallFrom(now.stallFrom)
		private.Of(d).IgnoreRetention(suspended)
	}

	var freed []waiter
	if now.dead || !now.hang {
		freed, in.held = in.held, nil
	}
	if len(in.delayed) > 0 && (now.dead || now.delay == nil) {
		in.queue.Cancel((*delayTimer)(in))
		freed, in.delayed = append(freed, in.delayed...), nil
	}
	for _, w := range freed {
		in.pass(w)
	}
}

// list gives the faults in the words that inject them.
func (in *Injector) list() (list []string) {
	for _, k := range kinds {
		if k.left != nil && in.target.Drive != nil {
			if f, ok := k.left(in.target); ok {
				list = append(list, f.String())
			}
		}
		some := slices.DeleteFunc(slices.Clone(in.faults), func(e *entry) bool { return e.kind != k })
		slices.SortStableFunc(some, func(a, b *entry) int { return cmp.Compare(a.Die, b.Die) })
		for _, e := range some {
			if text, ok := e.describe(in.Size()); ok {
				list = append(list, text)
			}
		}
	}
	return list
}
