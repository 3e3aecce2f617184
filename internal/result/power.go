package result

import (
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

// Power is there while a drive is served with --power-loss.
type Power struct {
	On bool `json:"on"`
	// Protected says that the profile declares power-loss protection.
	Protected bool `json:"protected"`
	// MembersOff lists those of an array whose power alone is cut.
	MembersOff []int `json:"members_off,omitempty"`
	// UnflushedBytes are those of the writes and trims that no flush has covered.
	UnflushedBytes int64 `json:"unflushed_bytes"`
	// ForcedBytes have become durable with no flush, past the limit of what is recorded.
	ForcedBytes int64 `json:"forced_bytes"`
}

func (p *Power) String() string {
	if !p.On {
		return "off"
	}
	text := fmt.Sprintf("on, with %s unflushed", units.Size(p.UnflushedBytes))
	if p.Protected {
		text += " and protected"
	}
	if p.ForcedBytes > 0 {
		text += fmt.Sprintf("; %s more was too much to record, and is durable", units.Size(p.ForcedBytes))
	}
	for _, member := range p.MembersOff {
		text += fmt.Sprintf("; member %d is off", member)
	}
	return text
}

// A PowerCut is what one did.
type PowerCut struct {
	// Member is set if that one alone lost its power. Nothing is lost then.
	Member *int `json:"member,omitempty"`
	// Lose is what was asked for, or "unacknowledged" under power-loss protection.
	Lose string  `json:"lose,omitempty"`
	Seed *uint64 `json:"seed,omitempty"`
	// FailedRequests were in flight.
	FailedRequests int `json:"failed_requests"`
	// Of the bytes with a write that no flush had covered, LostBytes went back to older
	// data, and KeptBytes have the last.
	LostBytes int64    `json:"lost_bytes"`
	KeptBytes int64    `json:"kept_bytes"`
	Warnings  []string `json:"warnings,omitempty"`
}

// WriteText prints the cut for a person.
func (c PowerCut) WriteText(w io.Writer) {
	if c.Member != nil {
		fmt.Fprintf(w, "Member %d has no power. Parity stands in for it, so nothing is lost; power-on rebuilds it.\n", *c.Member)
		return
	}
	fmt.Fprintf(w, "The power is off, and all I/O fails until power-on.\nunflushed\t%s lost, %s kept\nin flight\t%d requests failed\n",
		units.Size(c.LostBytes), units.Size(c.KeptBytes), c.FailedRequests)
	if c.Seed != nil {
		fmt.Fprintf(w, "seed\t%d\n", *c.Seed)
	}
}
