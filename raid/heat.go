package raid

import (
	"math"
	"math/bits"
)

const (
	// oneAccess is an access in the unit of heat, which keeps fractions of one
	// through a few halvings.
	oneAccess = 8
	heatBins  = 17
	// An interval lasts this many accesses for each chunk of the volume. Counting
	// accesses, not time, keeps what was learned while the array is idle.
	intervalAccesses = 4
	heatPageChunks   = 2048
)

// heat is a moving average of each chunk's accesses: Jiao's equation 6.3 with
// d = ½. A chunk's value is its last average plus the accesses since, so halving
// it at the end of an interval gives the next average.
type heat struct {
	chunks int64
	// Pages are made when first touched, and halved when next looked at.
	pages    map[int64]*heatPage
	interval int64
	accesses int64 // In this interval.
	// bins[n] counts the chunks whose value is n bits long. Bin 0 is not kept.
	bins         [heatBins]int64
	sum, squares float64 // Of all values, in accesses.
}

type heatPage struct {
	interval int64
	values   [heatPageChunks]uint16
}

func bin(value uint16) int { return bits.Len16(value) }

func (h *heat) of(chunk int64) uint16 {
	if page := h.pages[chunk/heatPageChunks]; page != nil {
		return page.values[chunk%heatPageChunks] >> (h.interval - page.interval)
	}
	return 0
}

// touch counts an access and gives the chunk's new value.
func (h *heat) touch(chunk int64) uint16 {
	if h.accesses++; h.accesses > intervalAccesses*h.chunks {
		h.interval++
		h.accesses = 1
		copy(h.bins[:], h.bins[1:])
		h.bins[heatBins-1] = 0
		h.sum, h.squares = h.sum/2, h.squares/4
	}
	page := h.pages[chunk/heatPageChunks]
	if page == nil {
		page = &heatPage{interval: h.interval}
		h.pages[chunk/heatPageChunks] = page
	}
	if age := h.interval - page.interval; age > 0 {
		for i := range page.values {
			page.values[i] >>= age
		}
		page.interval = h.interval
	}
	value := &page.values[chunk%heatPageChunks]
	if *value <= math.MaxUint16-oneAccess {
		h.sum++
		h.squares += float64(2*int(*value)+oneAccess) / oneAccess
		h.bins[bin(*value)]--
		*value += oneAccess
		h.bins[bin(*value)]++
	}
	return *value
}

// threshold is the lowest bin that, with all above it, holds at most n chunks.
func (h *heat) threshold(n int64) int {
	b := heatBins
	for b > 1 && h.bins[b-1] <= n {
		b--
		n -= h.bins[b]
	}
	return b
}

// skew is the share of the values' variance that chance does not explain.
// Under a uniform load they are Poisson, with a variance equal to their mean, and
// a chunk that looks hot is no more likely to be used again than any other.
func (h *heat) skew() float64 {
	mean := h.sum / float64(h.chunks)
	variance := h.squares/float64(h.chunks) - float64(mean*mean)
	if variance <= mean {
		return 0
	}
	return 1 - mean/variance
}
