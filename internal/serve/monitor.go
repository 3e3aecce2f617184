package serve

import (
	"context"
	"fmt"
	"time"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

const (
	// checkpointEvery leaves as long again for a checkpoint to land, so that the
	// last one is at most 30 s old.
	checkpointEvery = 15 * time.Second
	monitorEvery    = 250 * time.Millisecond
	// A warning needs at least this much to go on. The reads are more than those
	// with which udev and mkfs probe a new device.
	enoughReads     = 2000
	enoughBytesRead = 8 * units.MiB
	// badWindows in a row bring the warning of a timing error, so that one hiccup does not.
	badWindows = 3
)

func every(ctx context.Context, period time.Duration, f func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			f()
		}
	}
}

func (s *Server) keepSaved(ctx context.Context) {
	failing := false
	every(ctx, checkpointEvery, func() {
		err := s.stack.Checkpoint(s.loop.Do)
		if err != nil && !failing {
			s.opts.Log.Error().Msgf("cannot save wear and counters, and will try again: %v", err)
		}
		failing = err != nil
	})
}

// A sample is the counters that the monitor follows.
type sample struct {
	result.Serving
	stack.Sample
}

// A watcher gives each warning once.
type watcher struct {
	// last is the latest sample, and judged the one at which reads were judged.
	last, judged    sample
	warnedUnwritten bool
	// timed is the sample at which timing was judged. The windows since good have
	// all been bad, and there are bad of them.
	timed, good result.Serving
	bad         int
	// worst is the bad stretch that needs the greatest slowdown, once there is one.
	worst result.Timing
}

func (s *Server) sample() (now sample, err error) {
	err = s.loop.Do(func() {
		now.Serving = s.loop.Serving()
		now.Sample = s.stack.Sample()
		s.tap.flush()
	})
	return now, err
}

func (s *Server) monitor(ctx context.Context) {
	first, _ := s.sample() // The loop outlives the monitor.
	w := watcher{last: first, judged: first, timed: first.Serving, good: first.Serving}
	look := func() {
		now, _ := s.sample()
		for _, warning := range w.observe(now) {
			s.opts.Log.Warn().Msg(warning)
		}
	}
	every(ctx, monitorEvery, look)
	look()
	if warning := w.parting(); warning != "" {
		s.opts.Log.Warn().Msg(warning)
	}
}

func (w *watcher) observe(now sample) (warnings []string) {
	reads, bytesRead := now.Reads-w.judged.Reads, now.BytesRead-w.judged.BytesRead
	if !w.warnedUnwritten && (reads >= enoughReads || bytesRead >= enoughBytesRead) {
		if warning := result.UnwrittenWarning(now.UnwrittenBytesRead-w.judged.UnwrittenBytesRead, bytesRead); warning != "" {
			warnings, w.warnedUnwritten = append(warnings, warning), true
		}
		w.judged = now
	}
	if now.Refused != w.last.Refused { // A fault that fails requests at once is faster than any transport.
		w.timed, w.good, w.bad = now.Serving, now.Serving, 0
	}
	if warning := w.judgeTiming(now.Serving); warning != "" {
		warnings = append(warnings, warning)
	}
	for i, why := range now.MemberFailures {
		if why != "" && why != w.last.MemberFailures[i] {
			warnings = append(warnings, fmt.Sprintf("member %d %s", i, why))
		}
	}
	w.last = now
	return warnings
}

// judgeTiming gives the first warning of a timing error, and no later one.
func (w *watcher) judgeTiming(now result.Serving) string {
	window := now.TimingSince(&w.timed)
	if window.Replies < result.EnoughReplies {
		return ""
	}
	if w.timed = now; window.Warning() == "" {
		w.good, w.bad = now, 0
		return ""
	}
	if w.bad++; w.bad < badWindows {
		return ""
	}
	stretch, first := now.TimingSince(&w.good), w.worst.Replies == 0
	w.good, w.bad = now, 0
	if stretch.Warning() == "" || !first && stretch.EnoughSlowdown() <= w.worst.EnoughSlowdown() {
		return ""
	}
	if w.worst = stretch; !first {
		return ""
	}
	return stretch.Warning()
}

// parting repeats the worst timing error as the server stops, where it is not lost
// among later output. A run too short for a warning gets its first one here.
func (w *watcher) parting() string {
	if w.worst.Replies > 0 {
		return "at its worst while serving, " + w.worst.Warning()
	}
	if w.last.Refused > 0 {
		return ""
	}
	return w.last.TimingSince(new(result.Serving)).Warning()
}
