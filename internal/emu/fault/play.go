package fault

import (
	"fmt"
	"math"
	"time"

	"flashemu/device"
)

// Never is a Clock's time for an alarm that is off.
const Never = time.Duration(math.MaxInt64)

// A Clock times scenarios and ramps.
type Clock interface {
	Now() time.Duration
	// Alarm has e fire at a time, in place of the last alarm. It may fire more often.
	Alarm(at time.Duration, e device.Event)
}

// queueClock is the model's own.
type queueClock struct{ queue *device.Queue }

func (c queueClock) Now() time.Duration { return time.Duration(c.queue.Latest()) }

func (c queueClock) Alarm(at time.Duration, e device.Event) {
	if c.queue.Cancel(e); at != Never {
		c.queue.At(device.Time(at), e)
	}
}

// SetClock replaces the model's clock, where that means nothing. It comes before any fault.
func (s *Set) SetClock(c Clock) { s.clock = c }

// playing is a scenario under way.
type playing struct {
	*Scenario
	began time.Duration
	// next is the number of steps done.
	next   int
	report func(error)
}

// CheckScenario says why Play would refuse sc.
func (s *Set) CheckScenario(sc *Scenario) error {
	lists := map[*Injector]entries{}
	for _, step := range sc.Steps {
		if err := s.rehearse(step.Fault, lists); err != nil {
			return sc.errorAt(step.Line, err)
		}
	}
	return nil
}

// Play starts a scenario now, in place of any other, or changes nothing and says why. report
// is told of a step that is skipped, because the stack has changed since so that it cannot be taken.
func (s *Set) Play(sc *Scenario, report func(error)) error {
	if s.ended {
		return errEnded
	}
	if err := s.CheckScenario(sc); err != nil {
		return err
	}
	s.playing = &playing{Scenario: sc, began: s.clock.Now(), report: report}
	s.advance()
	return nil
}

// An alarm is a Set seen as the event of its next step, or of a ramp's.
type alarm Set

func (a *alarm) Fire() { (*Set)(a).advance() }

// advance does all that is due, and sets the alarm for what is next.
func (s *Set) advance() {
	if s.ended {
		return
	}
	now, next := s.clock.Now(), Never
	s.ramp(now) // A step that follows a ramp starts from its end.
	for p := s.playing; p != nil && p.next < len(p.Steps); p.next++ {
		step := p.Steps[p.next]
		if p.began+step.At > now {
			next = p.began + step.At
			break
		}
		if err := s.apply(step.Fault); err != nil {
			p.report(p.errorAt(step.Line, err))
		}
	}
	if next == Never {
		s.playing = nil
	}
	s.clock.Alarm(min(next, s.ramp(s.clock.Now())), (*alarm)(s))
}

// ramp brings all ramps to the time now, and gives when one next changes.
func (s *Set) ramp(now time.Duration) (next time.Duration) {
	next = Never
	for _, in := range s.all() {
		changed := false
		for _, e := range in.faults {
			if e.Over > 0 {
				next, changed = min(next, e.ramp(now)), true
			}
		}
		if changed {
			in.enforce(s.suspensions > 0)
		}
	}
	return next
}

// Unfinished says what of a scenario or a ramp is still to come, or gives "".
func (s *Set) Unfinished() string {
	if p := s.playing; p != nil {
		step := p.Steps[p.next]
		return fmt.Sprintf("%s:%d, which is due at %v", p.Name, step.Line, step.At)
	}
	for _, in := range s.all() {
		for _, e := range in.faults {
			if text, _ := e.describe(in.Size()); e.Over > 0 {
				return "the end of " + text
			}
		}
	}
	return ""
}
