package load

import (
	"math"
	"math/bits"
)

// seedSalt makes a load's random numbers differ from those that a drive draws from
// the same seed.
const seedSalt = 0x6c6f61645f726e67 // "load_rng"

// rng is SplitMix64 (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number
// Generators"). Unlike math/rand's generators it inlines into the loops here.
type rng uint64

func newRNG(seed uint64) rng {
	r := rng(seed ^ seedSalt)
	return rng(r.next()) // Or seeds one increment apart would give one sequence, shifted.
}

func (r *rng) next() uint64 {
	*r += 0x9e3779b97f4a7c15
	z := uint64(*r)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// below draws from 0 to n-1 with no bias, by Lemire's multiply and reject.
func (r *rng) below(n uint64) uint64 {
	for {
		hi, lo := bits.Mul64(r.next(), n)
		if lo >= n || lo >= -n%n {
			return hi
		}
	}
}

// float draws from [0, 1).
func (r *rng) float() float64 { return float64(r.next()>>11) / (1 << 53) }

// A probability is fixed-point, in units of 2^-63.
type probability uint64

func probabilityOf(p float64) probability { return probability(p * (1 << 63)) }

func (r *rng) chance(o probability) bool { return probability(r.next()>>1) < o }

// zipf draws ranks by rejection-inversion (Hörmann and Derflinger,
// "Rejection-Inversion to Generate Variates from Monotone Discrete
// Distributions"). It is exact for any exponent and needs no table. fio's method
// is an approximation, and has no value at 1.
type zipf struct {
	theta, n float64
	// low and high bound the area under x^-theta from which a point is drawn.
	low, high float64
	// A point no further than squeeze below its rank is accepted untested.
	squeeze float64
}

// maxTheta is an exponent past which rank 1 gets every draw that a float64 can make.
const maxTheta = 64

func newZipf(theta float64, n int64) zipf {
	z := zipf{theta: min(theta, maxTheta), n: float64(n)}
	z.low, z.high = z.area(1.5)-1, z.area(z.n+0.5)
	z.squeeze = 2 - z.inverse(z.area(2.5)-math.Pow(2, -z.theta))
	return z
}

// area is the integral of x^-theta from 1 to x.
func (z *zipf) area(x float64) float64 {
	if z.theta == 1 {
		return math.Log(x)
	}
	return math.Expm1((1-z.theta)*math.Log(x)) / (1 - z.theta)
}

func (z *zipf) inverse(area float64) float64 {
	if z.theta == 1 {
		return math.Exp(area)
	}
	return math.Exp(math.Log1p(max(area*(1-z.theta), -1)) / (1 - z.theta))
}

// rank draws from 0, the hottest, to n-1.
func (z *zipf) rank(r *rng) uint64 {
	for {
		u := z.low + r.float()*(z.high-z.low)
		x := z.inverse(u)
		k := min(max(math.Floor(x+0.5), 1), z.n)
		if k == 1 || k-x <= z.squeeze || u >= z.area(k+0.5)-math.Pow(k, -z.theta) {
			return uint64(k) - 1
		}
	}
}

// A permutation is a seeded bijection on 0 to n-1, which scatters Zipf's hot ranks
// over the footprint. Each step permutes the range of the next power of two, and a
// result of n or more is permuted again (cycle walking).
type permutation struct {
	n, mask uint64
	shift   int
	keys    [3]uint64
}

func newPermutation(n int64, r *rng) permutation {
	width := bits.Len64(uint64(n - 1))
	return permutation{uint64(n), 1<<width - 1, width/2 + 1, [3]uint64{r.next(), r.next(), r.next()}}
}

func (s *permutation) of(x uint64) uint64 {
	for {
		for _, key := range s.keys {
			x = (x + key) * 0xbf58476d1ce4e5b9 & s.mask
			x ^= x >> s.shift
		}
		if x < s.n {
			return x
		}
	}
}
