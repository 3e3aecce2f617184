package locality

import (
	"maps"
	"math"
	"slices"
)

// MaxTracked is how many blocks a Counter tracks, in about 150 MB. Past it, the
// Counter tracks a sample of the blocks, chosen by hash, and scales up.
const MaxTracked = 1 << 22

// A Counter counts the accesses to each block of a trace.
type Counter struct {
	counts   map[uint64]uint64
	limit    int
	accesses float64
	// A block is tracked only if its hash starts with sampleBits zero bits, which
	// samples one block in 2^sampleBits.
	sampleBits int
}

// NewCounter gives a Counter that tracks at most limit blocks.
func NewCounter(limit int) *Counter { return &Counter{counts: map[uint64]uint64{}, limit: limit} }

// mix is the finaliser of SplitMix64.
func mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Touch counts one access to a block of a volume.
func (c *Counter) Touch(volume int, block int64) {
	c.accesses++
	key := mix(mix(uint64(volume)) + uint64(block))
	if key > math.MaxUint64>>c.sampleBits {
		return
	}
	c.counts[key]++
	for len(c.counts) > c.limit {
		c.sampleBits++
		maps.DeleteFunc(c.counts, func(key, _ uint64) bool { return key > math.MaxUint64>>c.sampleBits })
	}
}

// Sampling is the number of blocks that each tracked block stands for.
func (c *Counter) Sampling() float64 { return math.Ldexp(1, c.sampleBits) }

// Profile gives the blocks' intervals over a trace of that many seconds: its
// length divided by their accesses.
func (c *Counter) Profile(seconds float64) Counted {
	blocks := map[uint64]float64{}
	for _, n := range c.counts {
		blocks[n] += c.Sampling()
	}
	p := Counted{seconds: seconds, accesses: c.accesses}
	for _, n := range slices.Sorted(maps.Keys(blocks)) {
		p.classes = append(p.classes, class{float64(n), blocks[n]})
		p.blocks += blocks[n]
	}
	return p
}

// Counted is the Profile of a trace.
type Counted struct {
	seconds, accesses, blocks float64
	// classes run from the coldest.
	classes []class
}

// A class is the blocks that have the same number of accesses.
type class struct{ accesses, blocks float64 }

// Blocks implements Profile.
func (p Counted) Blocks() float64 { return p.blocks }

// Missed implements Profile. It adds up from the cold end, which a sample
// estimates well even if it lacks the few hottest blocks.
func (p Counted) Missed(cached float64) float64 {
	if cached <= 0 {
		return p.accesses / p.seconds
	}
	var missed float64
	left := max(p.blocks-cached, 0)
	for _, c := range p.classes {
		missed += min(left, c.blocks) * c.accesses
		left -= min(left, c.blocks)
	}
	return min(missed, p.accesses) / p.seconds
}

// Interval implements Profile.
func (p Counted) Interval(cached float64) float64 {
	hotter := p.blocks
	for _, c := range p.classes {
		if hotter -= c.blocks; cached > hotter {
			return p.seconds / c.accesses
		}
	}
	return 0
}

// Within implements Profile. It leaves out blocks that were touched once: the
// trace shows no interval for them, and caching them saves nothing.
func (p Counted) Within(seconds float64) (blocks float64) {
	for _, c := range p.classes {
		if c.accesses > 1 && p.seconds/c.accesses <= seconds {
			blocks += c.blocks
		}
	}
	return blocks
}

// Once is the number of blocks that were touched only once.
func (p Counted) Once() float64 { return p.blocks - p.Within(math.Inf(1)) }
