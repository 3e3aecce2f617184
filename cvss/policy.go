// Package cvss is the capacity-variant storage system of Jiao, "Towards the Next
// Generation of Storage Stack for NAND Flash Memory-Based Systems", chapter 5.
//
// A [Policy] makes an ftl.Drive a CV-SSD. It retires superblocks while they are
// still quick to read, focuses wear on few of them so that they go one by one,
// and in degraded mode spreads wear instead.
//
// A [Volume] stands in for the paper's patched F2FS. It keeps its size for a stock
// file system, and shrinks the drive beneath it by REMAP.
package cvss

import (
	"cmp"
	"fmt"
	"math"

	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// NoRetryLimit is the RetryLimit that retires nothing.
const NoRetryLimit = -1

// A Policy is an ftl.Policy. The paper's drive also has the Config's GC set to
// "score", Allocation to "focus" and WearLeveling to "none".
type Policy struct {
	// A superblock retires at the erase after which fresh data in it would have a
	// raw bit error rate above RetireRBER, or need more than RetryLimit retries.
	RetireRBER float64 `json:"retire_rber"`
	RetryLimit int     `json:"retry_limit"`
	// The weights of the victim score, eq. 5.1.
	InvalidityWeight float64 `json:"invalidity_weight"`
	AgingWeight      float64 `json:"aging_weight"`
	ReadWeight       float64 `json:"read_weight"`
	// Watermark is the bytes of flash in service below which the drive is degraded.
	Watermark int64 `json:"watermark"`
	// ShrinkFailed keeps the drive degraded. A manager sets it when the file
	// system cannot follow the capacity.
	ShrinkFailed bool `json:"shrink_failed"`
}

// Validate names the first setting that cannot work.
func (p Policy) Validate() error {
	if p.InvalidityWeight == 0 && p.AgingWeight == 0 && p.ReadWeight == 0 {
		return usage.SettingErrorf("cvss.invalidity_weight", "leaves every weight at 0, so no victim scores above another; the paper has 0.4, 0.3 and 0.3")
	}
	return cmp.Or(
		usage.InRange("cvss.retire_rber", p.RetireRBER, 0, 1),
		usage.InRange("cvss.retry_limit", p.RetryLimit, NoRetryLimit, 1000),
		usage.InRange("cvss.invalidity_weight", p.InvalidityWeight, 0, 1),
		usage.InRange("cvss.aging_weight", p.AgingWeight, 0, 1),
		usage.InRange("cvss.read_weight", p.ReadWeight, 0, 1),
		usage.InRange("cvss.watermark", p.Watermark, 0, math.MaxInt64),
	)
}

// Retires reports whether a superblock is past the threshold or the retry limit.
func (p Policy) Retires(rber float64, retries int) bool {
	return rber > p.RetireRBER || p.RetryLimit != NoRetryLimit && retries > p.RetryLimit
}

// Degraded says why the drive should slow its loss of capacity, or gives "".
func (p Policy) Degraded(s ftl.Space) string {
	switch {
	case s.InUse > s.Capacity:
		// This is the paper's test, (physical − in use) ÷ in use < OP, rearranged.
		return "the data in use leaves less over-provisioning than the drive was made with"
	case s.Physical < p.Watermark:
		return fmt.Sprintf("the flash in service is below the watermark of %s", units.Size(p.Watermark))
	case p.ShrinkFailed:
		return "the manager could not shrink the file system"
	}
	return ""
}

// Victim is eq. 5.1. In degraded mode reads do not count, and youth does instead
// of age; the paper gives that rule in words only.
func (p Policy) Victim(s ftl.Ratios, degraded bool) float64 {
	// The conversions forbid a fused multiply-add, which arm64 would round otherwise.
	garbage := float64(p.InvalidityWeight * s.Invalid)
	if degraded {
		return garbage + float64(p.AgingWeight*(1-s.Aging))
	}
	return garbage + float64(p.AgingWeight*s.Aging) + float64(p.ReadWeight*s.Read)
}

// Fill gives the host's data, which is soon overwritten, the most worn superblock,
// and collected data the least worn. Degraded mode swaps the two.
func (p Policy) Fill(s ftl.Ratios, forHost, degraded bool) float64 {
	if forHost != degraded {
		return s.Aging
	}
	return -s.Aging
}
