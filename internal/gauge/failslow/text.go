package failslow

import (
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

// String gives the ratio and, if noise gives it any, its bounds.
func (r Ratio) String() string {
	if r.Low == r.High {
		return fmt.Sprintf("%.2f×", r.Value)
	}
	return fmt.Sprintf("%.2f× (%.2f to %.2f)", r.Value, r.Low, r.High)
}

// Sentences say what was found.
func (r Result) Sentences() (sentences []string) {
	if r.Aging != nil {
		return r.Aging.sentences(r.Rules)
	}
	for _, c := range r.Comparisons {
		if c.Reason != "" {
			state := map[string]string{Slow: "is slow", Unsure: "may be slow", OK: "is not slow"}[c.Verdict]
			sentences = append(sentences, fmt.Sprintf("%s %s against %s under %s: %s.", c.Name, state, c.Reference, c.Load, c.Reason))
		}
	}
	if len(r.Slow) == 0 {
		sentences = append(sentences, fmt.Sprintf("No drive is flagged: none is shown to have lost over %s of its speed, at %s confidence.",
			units.Percent(r.Tolerance), units.Percent(r.Confidence)))
	}
	return sentences
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	if r.Aging != nil {
		r.Aging.write(w)
	} else {
		fmt.Fprintln(w, "drive\tagainst\tload\tIOPS\tspeed\tp99\tverdict")
	}
	for _, c := range r.Comparisons {
		tail := "-"
		if c.Tail != nil {
			tail = c.Tail.String()
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s of %s\t%v\t%s\t%s\n", c.Name, c.Reference, c.Load, units.ShortCount(c.IOPS), units.ShortCount(c.ReferenceIOPS), c.Speed, tail, c.Verdict)
	}
	fmt.Fprintln(w)
	for _, sentence := range r.Sentences() {
		fmt.Fprintln(w, sentence)
	}
}
