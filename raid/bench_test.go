package raid

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/klauspost/reedsolomon"
)

// The drives are like those of Jiao's section 6.5.4, 10 TiB on average, with
// speeds spread over a factor of 8. Its solver takes 20.48 s for ten drives.
func BenchmarkPlan(b *testing.B) {
	for _, n := range []int{10, 384} {
		random := rand.New(rand.NewPCG(1, 2))
		drives := make([]Drive, n)
		for i := range drives {
			speed := (0.5 + 3.5*random.Float64()) * giB
			drives[i] = Drive{2<<40 + random.Int64N(16<<40), Speed{Read: speed, Write: speed / 2}}
		}
		b.Run(fmt.Sprintf("drives=%d", n), func(b *testing.B) {
			for b.Loop() {
				mustPlan(b, Shape{6, 6, 64 * kiB, Static}, drives)
			}
			b.ReportMetric(float64(20480*time.Millisecond)*float64(b.N)/float64(b.Elapsed()), "x-paper-for-10")
		})
	}
}

func heapBytes() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// A lookup takes a random chunk to its member and place. The model's size is all
// the heap that the map holds, in both directions. Jiao's Table 10 has 72 ns and
// 1,328 bytes for the first pool, and 76 ns and 14,288 bytes for the second.
func BenchmarkLookup(b *testing.B) {
	for i, plan := range []*Plan{
		mustPlan(b, Shape{5, 3, 64 * kiB, Adaptive}, pool1(giB)),
		mustPlan(b, Shape{6, 6, 64 * kiB, Adaptive}, pool2(giB)),
	} {
		for _, moved := range []int{0, 1000, 100_000} {
			b.Run(fmt.Sprintf("pool=%d/moved=%d", i+1, moved), func(b *testing.B) {
				// Small models are measured many at a time, to drown the heap's noise.
				models := make([]*addresses, 1+1000/(1+moved))
				before := heapBytes()
				for i := range models {
					models[i] = migrated(b, plan, moved)
				}
				size := float64(heapBytes()-before) / float64(len(models))
				ad, random := models[0], rand.New(rand.NewPCG(3, 4))
				for b.Loop() {
					ad.locate(ad.slot(random.Int64N(ad.chunks)))
				}
				b.ReportMetric(size, "model-bytes")
				runtime.KeepAlive(models)
			})
		}
	}
}

func migrated(b *testing.B, plan *Plan, moved int) *addresses {
	members := 0
	for _, g := range plan.Groups {
		members = max(members, g.Members[len(g.Members)-1]+1)
	}
	ad, err := newAddresses(plan, members)
	must(b, err)
	for random, free := rand.New(rand.NewPCG(1, 2)), ad.chunks; len(ad.slotOf) < moved; {
		chunk := random.Int64N(ad.chunks)
		from := ad.slot(chunk)
		ad.setSlot(chunk, free)
		free = from
	}
	return &ad
}

func BenchmarkParity(b *testing.B) {
	scalar := []reedsolomon.Option{
		reedsolomon.WithSSE2(false), reedsolomon.WithSSSE3(false), reedsolomon.WithAVX2(false), reedsolomon.WithAVX512(false),
		reedsolomon.WithGFNI(false), reedsolomon.WithAVXGFNI(false), reedsolomon.WithNEON(false), reedsolomon.WithSVE(false),
	}
	for _, c := range []code{{slots: 2, parities: 1}, {slots: 4, parities: 2}} {
		var columns [][]byte
		for i := range c.slots + c.parities {
			columns = append(columns, noise(byte(i), 64*kiB))
		}
		for _, path := range []string{"simd", "scalar"} {
			if path == "scalar" {
				c.field.WithOptions(scalar...)
			}
			b.Run(fmt.Sprintf("raid%d/%s", 4+c.parities, path), func(b *testing.B) {
				b.SetBytes(int64(c.slots) * 64 * kiB)
				c.encode(columns) // The scalar path makes its tables on first use.
				for b.Loop() {
					c.encode(columns)
				}
			})
		}
	}
}

// The engine's own cost for a request, over members that cost next to nothing.
func BenchmarkRequest(b *testing.B) {
	g := timed(b, pool1(8<<20))
	next := mix(g, 30, true)
	b.ReportAllocs()
	b.ResetTimer()
	g.load(b.N, 32, next)
}
