package serve

import (
	"context"
	"time"

	"flashemu/device"
	"flashemu/internal/emu/stack"
	"flashemu/internal/workload/trace"
)

// A tap is a device that logs each request and passes it on.
type tap struct {
	*stack.Stack
	log *trace.Writer
	now func() time.Duration
}

// startRecording gives the stack's device behind a tap. Times are on the drive's
// clock, so that a replay does not depend on --slowdown. With timing off that
// clock means nothing, and they are wall times.
func (s *Server) startRecording() (device.Device, error) {
	log, err := trace.Create(s.opts.Record)
	if err != nil {
		return nil, err
	}
	s.onStop(func(context.Context) error { return log.Close() })
	queue := s.stack.Queue
	origin := queue.Now()
	s.tap = &tap{s.stack, log, func() time.Duration { return queue.Now().Sub(origin) }}
	if s.opts.TimingOff {
		s.tap.now = func() time.Duration { return s.loop.Clock() }
	}
	return s.tap, nil
}

func (t *tap) Submit(r *device.Request) {
	if r.Check(t.Size()) == nil {
		t.log.Record(t.now(), r)
	}
	t.Stack.Submit(r)
}

// flush does nothing on a nil tap.
func (t *tap) flush() {
	if t != nil {
		t.log.Flush()
	}
}
