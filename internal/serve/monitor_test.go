package serve

import (
	"strings"
	"testing"
)

// second adds one second of 10,000 reads, each modelled at 50 µs.
func second(s sample, lateMicros float64, unwritten int64) sample {
	s.Timing, s.Slowdown = "model", 1
	s.Replies += 10_000
	s.Read.Seconds += 0.5
	s.LateSeconds += lateMicros / 100
	s.Reads += 10_000
	s.BytesRead += 10_000 * 4096
	s.UnwrittenBytesRead += unwritten * 4096
	return s
}

func TestEachWarningComesOnceAndOnlyWithCause(t *testing.T) {
	var w watcher
	var now sample
	for i, step := range []struct {
		lateMicros float64
		unwritten  int64
		want       string
	}{
		{1, 0, ""},
		{25, 4000, ""},
		{1, 0, ""},
		{25, 9000, "90% of the bytes read were unwritten"},
		{25, 9000, "--slowdown 10 "},
		{25, 9000, ""},
	} {
		now = second(now, step.lateMicros, step.unwritten)
		if got := strings.Join(w.observe(now), "\n"); !strings.Contains(got, step.want) || step.want == "" && got != "" {
			t.Errorf("second %d: %q, want %q", i, got, step.want)
		}
	}
}

func TestWaitsForAnArraysLogAreWarnedOfOnce(t *testing.T) {
	var w watcher
	var now sample
	now.LogWaits = 1
	if first, again := w.observe(now), w.observe(now); len(first) != 1 || first[0] != logWaitWarning || len(again) != 0 {
		t.Errorf("the warnings are %q and then %q", first, again)
	}
}
