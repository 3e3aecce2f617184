package result

import (
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

// Variant is the part of a Stat that only a capacity-variant drive has.
type Variant struct {
	// InUseBytes is what the host has written and not trimmed. Unlike
	// MappedBytes, it leaves out what only preconditioning or aging mapped.
	InUseBytes int64 `json:"in_use_bytes"`
	// WriteLimitBytes is the most that writes may take InUseBytes to.
	WriteLimitBytes int64 `json:"write_limit_bytes"`
	// NextCapacityBytes is the capacity without the superblocks that will retire at
	// their next erase.
	NextCapacityBytes int64 `json:"next_capacity_bytes"`
	// MappingUnitBytes is the least that a write takes into use, or that a trim frees.
	MappingUnitBytes int64 `json:"mapping_unit_bytes,omitempty"`
	// PhysicalBytes is the flash that has not retired.
	PhysicalBytes int64 `json:"physical_bytes"`

	YoungSuperblocks      int64 `json:"young_superblocks"`
	MiddleAgedSuperblocks int64 `json:"middle_aged_superblocks"`

	RetireRBER float64 `json:"retire_rber"`
	RetryLimit *int    `json:"retry_limit,omitempty"`
	// ShrinkFailed says that a manager's last report was of a failure.
	ShrinkFailed    bool   `json:"shrink_failed"`
	DegradedBecause string `json:"degraded_because,omitempty"`
}

// writeText prints nothing for a nil v.
func (v *Variant) writeText(w io.Writer) {
	if v == nil {
		return
	}
	fmt.Fprintf(w, "in service\t%d young and %d middle-aged superblocks, which retire %s\n", v.YoungSuperblocks, v.MiddleAgedSuperblocks, v.Retirement())
	fmt.Fprintf(w, "in use\t%s; writes may take that to %s\n", units.Size(v.InUseBytes), units.Size(v.WriteLimitBytes))
	if v.DegradedBecause != "" {
		fmt.Fprintf(w, "degraded\t%s\n", v.DegradedBecause)
	}
}

// Retirement says when superblocks retire.
func (v *Variant) Retirement() string {
	text := fmt.Sprintf("above %.4g%% RBER", 100*v.RetireRBER)
	if v.RetryLimit != nil {
		text += fmt.Sprintf(" or %d read retries", *v.RetryLimit)
	}
	return text
}
