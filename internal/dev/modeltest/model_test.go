package modeltest

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"flashemu/internal/base/store"
)

var (
	oneSeed = flag.Int64("model.seed", -1, "run this one history, and print all of it if it fails")
	runFor  = flag.Duration("model.for", 0, "run histories from fresh seeds for this long")
	from    = flag.Uint64("model.from", 0, "the first seed for -model.for, in place of a random one")
)

// quickSeeds is how many histories run without a flag, from seed 0 on.
const quickSeeds = 60

func TestModel(t *testing.T) {
	first, began := uint64(0), time.Now()
	more := func(seed uint64) bool { return seed < quickSeeds }
	if *oneSeed >= 0 {
		first, more = uint64(*oneSeed), func(seed uint64) bool { return seed == first }
	} else if *runFor > 0 {
		first, more = cmp.Or(*from, rand.Uint64N(1<<40)), func(uint64) bool { return time.Since(began) < *runFor }
	}
	seen, seed := map[string]int{}, first
	for ; more(seed); seed++ {
		h := play(t, seed, func(h *history) { h.run(drawPlan(h)) })
		for what, n := range h.seen {
			seen[what] += n
		}
		if h.failure != nil {
			t.Errorf("%s\nreplay: go test ./internal/dev/modeltest -run TestModel -model.seed %d", h.report(), seed)
		}
	}
	t.Logf("%d histories from seed %d: %v", seed-first, first, seen)
	for _, s := range steps {
		if seen[s.name] == 0 && seed-first >= quickSeeds {
			t.Errorf("no history took the step %q", s.name)
		}
	}
}

// play runs one history, on a fake clock.
func play(t *testing.T, seed uint64, script func(*history)) (h *history) {
	// A real disk would decide what is cached, and so which ranges are holes.
	dir, err := os.MkdirTemp("/dev/shm", "flashemu-model")
	if err != nil {
		dir = t.TempDir()
	}
	t.Setenv("TMPDIR", dir)
	defer func() { _ = os.RemoveAll(dir) }()
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer func(host store.Disk) { store.Host = host }(store.Host)
	defer func() {
		// A failure leaves goroutines waiting, at which synctest panics.
		if cause := recover(); cause != nil && h.failure == nil {
			h.failure = cause
		}
		h.disk.close()
	}()
	synctest.Test(t, func(*testing.T) {
		h = newHistory(seed, dir)
		store.Host = h.disk
		h.guard(func() { script(h) })
	})
	return h
}

// report gives the failure, with the stack and the last events before it.
func (h *history) report() string {
	const last = 12
	events := h.events
	if *oneSeed < 0 {
		events = events[max(0, len(events)-last):]
	}
	return fmt.Sprintf("seed %d: %v\n%s\n%s", h.seed, h.failure, h.plan.text, strings.Join(events, "\n"))
}
