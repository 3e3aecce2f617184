package serve

import (
	"context"
	"fmt"
	"math"
	"time"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

const (
	// checkpointEvery leaves as long again for a checkpoint to land, so that the
	// last one is at most 30 s old.
	checkpointEvery = 15 * time.Second
	monitorEvery    = time.Second
	// A warning needs at least this much to go on. The reads are more than those
	// with which udev and mkfs probe a new device.
	enoughReplies   = 200
	enoughReads     = 2000
	enoughBytesRead = 8 * units.MiB
	// tolerance is the lateness, as a share of the modelled latency, past which
	// a benchmark's figures suffer.
	tolerance = 0.1
	// lateSeconds in a row bring the warning, so that one hiccup does not.
	lateSeconds = 2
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
	last, judged                sample
	lateFor                     int
	warnedLate, warnedUnwritten bool
	warnedLog                   bool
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
	w := watcher{last: first, judged: first}
	look := func() {
		now, _ := s.sample()
		for _, warning := range w.observe(now) {
			s.opts.Log.Warn().Msg(warning)
		}
	}
	every(ctx, monitorEvery, look)
	look()
}

func (w *watcher) observe(now sample) (warnings []string) {
	reads, bytesRead := now.Reads-w.judged.Reads, now.BytesRead-w.judged.BytesRead
	if !w.warnedUnwritten && (reads >= enoughReads || bytesRead >= enoughBytesRead) {
		if warning := result.UnwrittenWarning(now.UnwrittenBytesRead-w.judged.UnwrittenBytesRead, bytesRead); warning != "" {
			warnings, w.warnedUnwritten = append(warnings, warning), true
		}
		w.judged = now
	}
	warning := lateWarning(w.last.Serving, now.Serving)
	if w.lateFor++; warning == "" {
		w.lateFor = 0
	}
	if w.lateFor >= lateSeconds && !w.warnedLate {
		warnings, w.warnedLate = append(warnings, warning), true
	}
	if now.LogWaits > 0 && now.Timing != "off" && !w.warnedLog {
		warnings, w.warnedLog = append(warnings, logWaitWarning), true
	}
	for i, why := range now.MemberFailures {
		if why != "" && why != w.last.MemberFailures[i] {
			warnings = append(warnings, fmt.Sprintf("member %d %s", i, why))
		}
	}
	w.last = now
	return warnings
}

// The array's clock runs on while a write waits for its log, so lateness does not show it.
const logWaitWarning = "writes wait for this host's disk to empty the array's write-ahead log, and seem slower than the model makes them; " +
	"serve with --slowdown, or put the image on tmpfs"

// lateWarning says if the host fell behind the model between two samples.
func lateWarning(before, after result.Serving) string {
	replies := float64(after.Replies - before.Replies)
	modelled := (after.Read.Seconds + after.Write.Seconds - before.Read.Seconds - before.Write.Seconds) * after.Slowdown
	late, syncing := after.LateSeconds-before.LateSeconds, after.SyncSeconds-before.SyncSeconds
	if after.Timing == "off" || replies < enoughReplies || modelled == 0 || late <= tolerance*modelled {
		return ""
	}
	cause := "this host cannot keep up"
	if syncing > late/2 {
		cause = "syncing the image to this host's disk holds up FLUSH and FUA"
	}
	// Half the tolerance leaves a margin.
	advice := math.Ceil(after.Slowdown * late / modelled / (tolerance / 2))
	return fmt.Sprintf("%s: replies are %.0f µs late on average, on a modelled %.0f µs; serve with --slowdown %.0f or more, and scale the results back",
		cause, 1e6*late/replies, 1e6*modelled/replies, advice)
}
