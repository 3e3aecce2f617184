package fault

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// delayStream tells the random numbers of delay from others of the stack's seed.
const delayStream = 0xde1a0000

// A Set is all the faults of a stack. Like the stack, it is for one goroutine at a time.
type Set struct {
	// Top takes the hosts' requests.
	Top *Injector
	// members is empty unless the stack is an array.
	members []*Injector
	queue   *device.Queue
	seed    uint64

	clock   Clock
	playing *playing
	// suspensions counts the calls of Suspend that have not been resumed, and deferred has
	// what is to happen then.
	suspensions int
	deferred    []func()
	ended       bool
}

// NewSet makes a set with no faults, on the queue's clock. SetTop must follow.
func NewSet(queue *device.Queue, seed uint64) *Set {
	return &Set{Top: &Injector{queue: queue}, queue: queue, seed: seed, clock: queueClock{queue}}
}

// SetTop has Top pass its requests to t, with those that it holds. Its faults stay.
func (s *Set) SetTop(t Target) { s.Top.target = t }

// SetMember gives the injector of an array's next member, or of the drive that replaces
// one. It has no faults, unless the drive is the one that was there.
func (s *Set) SetMember(member int, t Target) *Injector {
	if member < len(s.members) && s.members[member].target.Drive == t.Drive {
		return s.members[member]
	}
	in := &Injector{queue: s.queue, target: t, stream: uint64(member) + 1}
	if member == len(s.members) {
		s.members = append(s.members, in)
	} else {
		s.Release(member)
		s.members[member] = in
	}
	return in
}

// Release clears the faults that hold a member's requests, as its array is done with it.
func (s *Set) Release(member int) {
	in := s.members[member]
	in.faults = slices.DeleteFunc(in.faults, func(e *entry) bool { return e.kind.holds })
	in.enforce(s.suspensions > 0)
}

func (s *Set) all() []*Injector { return append([]*Injector{s.Top}, s.members...) }

// A change is a Fault that has been checked, with the injectors that it goes to.
type change struct {
	Fault
	// kind is nil for a clear of all kinds.
	kind *kind
	to   []*Injector
}

// resolve checks all of f but the number of ranges.
func (s *Set) resolve(f Fault) (c change, err error) {
	if c.Fault = f; f.Kind != "" && !f.stopsScenarioOnly() {
		if c.kind, err = kindNamed(f.Kind); err != nil {
			return c, err
		}
	}
	if c.to, err = s.route(f, c.kind); err != nil || c.kind == nil {
		return c, err
	}
	if f.Clear {
		if c.kind.enforce == nil && c.kind.undo == nil {
			err = fmt.Errorf("%s cannot be cleared; 'ctl CONTROL replace MEMBER' rebuilds a member", f.Kind)
		}
		return c, err
	}
	for _, in := range c.to {
		if c.kind.check != nil {
			err = cmp.Or(err, c.kind.check(f, in.target))
		}
	}
	return c, err
}

func (s *Set) route(f Fault, k *kind) ([]*Injector, error) {
	switch n, adds := len(s.members), k != nil && !f.Clear; {
	case f.Member != nil && n == 0:
		return nil, errors.New("--member applies to an array, and this is one drive")
	case f.Member != nil && (*f.Member < 0 || *f.Member >= n):
		return nil, fmt.Errorf("there is no member %d; this array has members 0 to %d", *f.Member, n-1)
	case f.stopsScenarioOnly() || !adds && !f.Clear:
		return nil, nil
	case f.Member != nil:
		return []*Injector{s.members[*f.Member]}, nil
	case !adds:
		return s.all(), nil
	case k.memberOnly && n == 0:
		return nil, fmt.Errorf("%s applies to a member of an array, and this is one drive; dead fails every request", k.name)
	case k.memberOnly:
		return nil, fmt.Errorf("%s needs one of the array's drives; name it with --member 0 to %d", k.name, n-1)
	case k.inDrive && n > 0:
		return s.members, nil
	}
	return []*Injector{s.Top}, nil
}

// Check says why Apply would refuse f.
func (s *Set) Check(f Fault) error { return usage.Wrap(s.rehearse(f, map[*Injector]entries{})) }

// rehearse makes f's change to copies of the injectors' lists, which it keeps in lists.
func (s *Set) rehearse(f Fault, lists map[*Injector]entries) error {
	c, err := s.resolve(f)
	for _, in := range c.to {
		list, copied := lists[in]
		if !copied {
			list = slices.Clone(in.faults)
		}
		if err == nil && f.Clear {
			lists[in] = list.without(c.kind)
		} else if err == nil && c.kind.ranged {
			lists[in], _, err = list.add(f, c.kind)
		}
	}
	return err
}

var errEnded = errors.New("the server is stopping, and has lifted all faults")

// Apply makes a change, or none and says why. Clearing all faults stops a scenario too.
func (s *Set) Apply(f Fault) error {
	if s.ended && (f.Kind != "" || f.Clear) {
		return errEnded
	}
	err := s.apply(f)
	if err == nil && (f.stopsScenarioOnly() || f.Clear && f.Kind == "" && f.Member == nil) {
		s.playing = nil
	}
	s.advance()
	return err
}

func (s *Set) apply(f Fault) error {
	if err := s.Check(f); err != nil {
		return err
	}
	c, err := s.resolve(f)
	for _, in := range c.to {
		switch {
		case c.Clear:
			s.clear(in, c.kind)
		case c.kind.act != nil:
			err = cmp.Or(err, s.unlessSuspended(func() error { return c.kind.act(f, in) }))
		default:
			var e *entry
			in.faults, e, _ = in.faults.add(f, c.kind) // Check has counted the ranges.
			e.began, e.random = s.clock.Now(), rand.New(rand.NewPCG(s.seed, delayStream+in.stream))
			e.ramp(e.began)
		}
		in.enforce(s.suspensions > 0)
	}
	return err
}

// clear takes away the faults of one kind, or of all for nil.
func (s *Set) clear(in *Injector, only *kind) {
	in.faults = in.faults.without(only)
	for _, k := range kinds {
		if (only == nil || k == only) && k.undo != nil && in.target.Drive != nil {
			_ = s.unlessSuspended(func() error { k.undo(in.target); return nil })
		}
	}
}

// unlessSuspended calls f now, or else at resume.
func (s *Set) unlessSuspended(f func() error) error {
	if s.suspensions == 0 {
		return f()
	}
	// Only saving a member's failure can go wrong, and the array's next write tries again.
	s.deferred = append(s.deferred, func() { _ = f() })
	return nil
}

// Suspend frees every held, stalled or delayed request, and keeps all faults out of effect
// until resume. Those that are injected meanwhile take effect then. Calls may nest.
func (s *Set) Suspend() (resume func()) {
	enforce := func() {
		for _, in := range s.all() {
			in.enforce(s.suspensions > 0)
		}
	}
	s.suspensions++
	enforce()
	return sync.OnceFunc(func() {
		if s.suspensions--; s.suspensions > 0 {
			return
		}
		enforce()
		deferred := s.deferred
		s.deferred = nil
		for _, f := range deferred {
			f()
		}
	})
}

// End stops the scenario and all ramps, and refuses any further change. It reports whether
// there were faults or a scenario.
func (s *Set) End() bool {
	some := !s.ended && (s.playing != nil || slices.ContainsFunc(s.all(), func(in *Injector) bool { return len(in.faults) > 0 }))
	s.ended, s.playing = true, nil
	s.clock.Alarm(Never, (*alarm)(s))
	return some
}

// InForce lists one member's faults in the words that inject them or, for nil, those of the
// whole stack: the top's, and those that all members have.
func (s *Set) InForce(member *int) []string {
	if member != nil {
		return s.members[*member].list()
	}
	whole, _ := s.lists()
	return whole
}

// List is InForce, and for nil adds each member's own faults and the scenario.
func (s *Set) List(member *int) []string {
	if member != nil {
		return s.InForce(member)
	}
	whole, own := s.lists()
	if p := s.playing; p != nil {
		own = append(own, fmt.Sprintf("%s %s (%d of %d steps done)", scenarioWord, p.Name, p.next, len(p.Steps)))
	}
	return append(whole, own...)
}

func (s *Set) lists() (whole, own []string) {
	lists, members := make([][]string, len(s.members)), map[string]int{}
	for i, in := range s.members {
		lists[i] = in.list()
		for _, text := range lists[i] {
			members[text]++
		}
	}
	for i, list := range lists {
		for _, text := range list {
			// A hang of every member is not the array's own, and is cleared apart from that.
			name, _, _ := strings.Cut(text, " ")
			if members[text] < len(lists) || !kindOf[name].inDrive {
				own = append(own, fmt.Sprintf("%s %s %d", text, memberFlag, i))
			} else if i == 0 {
				whole = append(whole, text)
			}
		}
	}
	return append(whole, s.Top.list()...), own
}

// Hung reports whether a hang holds any request.
func (s *Set) Hung() bool {
	return slices.ContainsFunc(s.all(), func(in *Injector) bool { return len(in.held) > 0 })
}

// Refused counts the hosts' requests that a fault has failed at once.
func (s *Set) Refused() int64 { return s.Top.refused }

// CorruptMember gives a member that has a corrupt range, or -1.
func (s *Set) CorruptMember() int {
	return slices.IndexFunc(s.members, func(in *Injector) bool { return len(in.corrupt) > 0 })
}

// Extent is top's, but has no hole where a read might not give zeros. A client that skips
// holes would never meet the fault.
func (s *Set) Extent(top device.Sparse, offset, limit int64) (length int64, hole bool) {
	if length, hole = top.Extent(offset, limit); !hole || s.CorruptMember() >= 0 {
		return length, false
	}
	if sound := s.Top.soundBytes(offset, length); sound > 0 {
		return sound, true
	}
	return length, false
}
