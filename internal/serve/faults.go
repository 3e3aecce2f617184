package serve

import (
	"context"
	"time"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
	"flashemu/internal/serve/pacer"
)

// A wallClock times scenarios and ramps under --timing off, where the model's clock jumps
// from one event to the next.
type wallClock struct {
	loop  *pacer.Loop
	timer *time.Timer
}

func (c *wallClock) Now() time.Duration { return c.loop.Clock() }

func (c *wallClock) Alarm(at time.Duration, e device.Event) {
	if c.timer != nil {
		c.timer.Stop()
	}
	if c.timer = nil; at != fault.Never {
		c.timer = time.AfterFunc(at-c.Now(), func() { _ = c.loop.Post(e.Fire) }) // A stopped drive has no faults.
	}
}

// startFaults comes last in start. So a scenario's times count from when clients can
// connect, and faults end before anything waits for requests in flight.
func (s *Server) startFaults() (err error) {
	s.onStop(func(context.Context) error { s.EndFaults(); return nil })
	if s.opts.Scenario != nil {
		_, err = s.play(s.opts.Scenario)
	}
	return err
}

// play starts a scenario, and lists the faults.
func (s *Server) play(sc *fault.Scenario) (faults []string, err error) {
	skipped := func(err error) { s.opts.Log.Warn().Msgf("skipped %v", err) }
	if stopped := s.loop.Do(func() {
		err = s.stack.Faults.Play(sc, skipped)
		faults = s.stack.Faults.List(nil)
	}); stopped != nil {
		return nil, stopped
	}
	return faults, err
}

func (s *Server) handleScenario(_ context.Context, source fault.Source, _ control.Progress) ([]string, error) {
	sc, err := source.Parse()
	if err != nil {
		return nil, err
	}
	return s.play(sc)
}

// EndFaults lifts all faults for good, and so lets held requests complete. Any goroutine
// may call it, at any time.
func (s *Server) EndFaults() {
	var some bool
	if _ = s.loop.Do(func() { some = s.stack.EndFaults() }); some { // A stopped loop has ended them.
		s.opts.Log.Info().Msg("lifted all faults, so that requests in flight can complete")
	}
}
