package aging

import (
	"context"
	"testing"
	"time"

	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
)

// BenchmarkPageWrite gives the cost of a flash page write at --af 1 on the whole
// tlc, and that of a bare loop with one random and one sequential store into
// tables of the same sizes. They take turns, so that they meet the same machine.
func BenchmarkPageWrite(b *testing.B) {
	for _, name := range []string{"steady", "host"} {
		b.Run(name, func(b *testing.B) {
			// With twice the flash, most page writes are the host's, which cost most.
			d := filled(b, 120*units.GiB, map[string][]string{"host": {"ftl.overprovision=1"}}[name]...)
			age(b, d, "drive-writes=1.2", 1)
			entries, _ := private.Of(d).Map()
			c := d.Config()
			forward := bigmem.Table[uint32](int64(len(entries)))
			backward := bigmem.Table[uint32](int64(float64(len(entries)) * (1 + c.Overprovision)))
			bareLoop(forward, backward, int64(len(backward))) // Fault the pages in.

			var ours, bare time.Duration
			var pages int64
			for b.Loop() {
				before, start := flashBytes(d), time.Now()
				if _, err := Run(context.Background(), d, plan(b, "drive-writes=0.1", 1), Hooks{}); err != nil {
					b.Fatal(err)
				}
				ours += time.Since(start)
				n := (flashBytes(d) - before) / c.Flash.Geometry.PageSize
				start = time.Now()
				bareLoop(forward, backward, n)
				bare, pages = bare+time.Since(start), pages+n
			}
			b.ReportMetric(float64(ours)/float64(pages), "ns/page")
			b.ReportMetric(float64(bare)/float64(pages), "bare-ns/page")
		})
	}
}

func bareLoop(forward, backward []uint32, n int64) {
	state, p := uint64(n), 0
	for range n {
		state = state*6364136223846793005 + 1442695040888963407 // Knuth's MMIX
		u := (state >> 32) * uint64(len(forward)) >> 32
		forward[u], backward[p] = uint32(p), uint32(u)
		if p++; p == len(backward) {
			p = 0
		}
	}
}
