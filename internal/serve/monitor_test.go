package serve

import (
	"strings"
	"testing"
)

// window adds 10,000 reads, each modelled at 50 µs.
func window(s sample, extraMicros float64, unwritten int64) sample {
	s.Timing, s.Slowdown, s.Compensate = "model", 1, "auto"
	s.Replies += 10_000
	s.ModelSeconds += 0.5
	s.ClientSeconds += 0.5 + extraMicros/100
	s.LateSeconds += extraMicros / 100
	s.Reads += 10_000
	s.BytesRead += 10_000 * 4096
	s.UnwrittenBytesRead += unwritten * 4096
	return s
}

func TestEachWarningComesOnceAndOnlyWithCause(t *testing.T) {
	var w watcher
	var now sample
	for i, step := range []struct {
		extraMicros float64
		unwritten   int64
		want        string
	}{
		{1, 0, ""},
		{26, 4000, ""},
		{26, 0, ""},
		{4, 0, ""},
		{26, 9000, "90% of the bytes read were unwritten"},
		{26, 9000, ""},
		{26, 9000, "cannot keep up: clients see about 76 µs for a modelled 50 µs, a timing error of +52%; serve with --slowdown 5 "},
		{110, 9000, ""},
		{110, 9000, ""},
		{110, 9000, ""},
	} {
		now = window(now, step.extraMicros, step.unwritten)
		if got := strings.Join(w.observe(now), "\n"); !strings.Contains(got, step.want) || step.want == "" && got != "" {
			t.Errorf("window %d: %q, want %q", i, got, step.want)
		}
	}
	if got := w.parting(); !strings.Contains(got, "+220%; serve with --slowdown 10 ") {
		t.Errorf("at the end: %q", got)
	}
	for extra, warned := range map[float64]bool{4: false, 6: true} {
		var short watcher
		if short.observe(window(sample{}, extra, 0)); (short.parting() != "") != warned {
			t.Errorf("a short run %v µs off ends with %q", extra, short.parting())
		}
	}
}

func TestRequestsThatAFaultRefusesBringNoTimingWarning(t *testing.T) {
	var w watcher
	var now sample
	for range 2 * badWindows {
		now = window(now, 110, 0)
		now.Refused += 10_000
		if got := w.observe(now); got != nil || w.parting() != "" {
			t.Fatalf("%q, and at the end %q", got, w.parting())
		}
	}
}
