package flash

import (
	"cmp"
	"math"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// An ErrorModel gives a block's raw bit error rate (RBER) as the sum of a floor,
// wear, retention loss and read disturbance:
//
//	ε + α·cycles^k + β·cycles^m·days^n + γ·cycles^p·(reads ÷ 1000)^q
//
// It is eq. 5.2 of Jiao, "Towards the Next Generation of Storage Stack for NAND
// Flash Memory-Based Systems". That reads count in thousands is assumed.
type ErrorModel struct {
	Epsilon     float64
	Alpha, K    float64
	Beta, M, N  float64
	Gamma, P, Q float64
}

// RBER is the error rate of a block after so many program and erase cycles, so
// many days after it was written, and so many reads since. It never falls as
// any of the three grows.
func (e ErrorModel) RBER(cycles, days, reads float64) float64 {
	return e.Epsilon +
		e.Alpha*math.Pow(cycles, e.K) +
		e.Beta*math.Pow(cycles, e.M)*math.Pow(days, e.N) +
		e.Gamma*math.Pow(cycles, e.P)*math.Pow(reads/1000, e.Q)
}

// Validate names the first setting that cannot work.
func (e ErrorModel) Validate() error {
	const maxPower = 10
	return cmp.Or(
		usage.InRange("errors.epsilon", e.Epsilon, 0, 1),
		usage.InRange("errors.alpha", e.Alpha, 0, 1),
		usage.InRange("errors.k", e.K, 0, maxPower),
		usage.InRange("errors.beta", e.Beta, 0, 1),
		usage.InRange("errors.m", e.M, 0, maxPower),
		usage.InRange("errors.n", e.N, 0, maxPower),
		usage.InRange("errors.gamma", e.Gamma, 0, 1),
		usage.InRange("errors.p", e.P, 0, maxPower),
		usage.InRange("errors.q", e.Q, 0, maxPower),
	)
}

// CodewordSize is the bytes that the drive's main error-correcting code covers.
const CodewordSize = 4096

// ECC is a drive's error correction.
type ECC struct {
	// Bits is how many wrong bits in a codeword the code corrects.
	Bits int
	// MaxRetries is how often a page is read again before it is given up.
	MaxRetries int
	// RetryCap is the most wrong bits that one retry takes away; 0 sets no cap.
	RetryCap int
	// SectorCode adds an inner code on each 512-byte sector, so that a small
	// read moves only its own sectors. Without it, whole codewords move.
	SectorCode bool
	// Fallback is the probability that the inner code fails on a sector. The
	// read then moves the whole codeword.
	Fallback float64
	// DecodeTime is added to every read that needs the main code.
	DecodeTime time.Duration
}

// Retries is how many times a page with this error rate is read again, and
// whether that recovers it. Each retry halves the errors.
func (e ECC) Retries(rber float64) (retries int, recovered bool) {
	wrong := rber * CodewordSize * 8
	for ; wrong > float64(e.Bits); retries++ {
		if retries == e.MaxRetries {
			return retries, false
		}
		mended := wrong / 2
		if e.RetryCap > 0 {
			mended = min(mended, float64(e.RetryCap))
		}
		wrong -= mended
	}
	return retries, true
}

// Validate names the first setting that cannot work.
func (e ECC) Validate() error {
	if e.Fallback > 0 && !e.SectorCode {
		return usage.SettingErrorf("ecc.fallback", "needs a %d-byte code to fall back from; set ecc.sector_code = true", device.SectorSize)
	}
	return cmp.Or(
		usage.InRange("ecc.bits", e.Bits, 1, CodewordSize*8),
		usage.InRange("ecc.max_retries", e.MaxRetries, 0, 1000),
		usage.InRange("ecc.retry_cap", e.RetryCap, 0, CodewordSize*8),
		usage.InRange("ecc.fallback", e.Fallback, 0, 1),
		usage.InRange("ecc.decode_time", e.DecodeTime, 0, maxTime),
	)
}
