package result

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
)

// The kind of a Crashtest, and the version of its format.
const (
	KindCrashtest    = "crashtest"
	CrashtestVersion = 1
)

// A Crashtest is the result of flashemu crashtest.
type Crashtest struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Seed    uint64 `json:"seed"`
	// Writes, which include trims, and the three after it are the run's.
	Writes       int   `json:"writes"`
	BytesWritten int64 `json:"bytes_written"`
	Flushes      int   `json:"flushes"`
	Marks        int   `json:"marks"`
	// States were checked in Seconds, which include any shrinking.
	States   int            `json:"states"`
	Seconds  float64        `json:"seconds"`
	Failures []CrashFailure `json:"failures"`
	Warnings []string       `json:"warnings,omitempty"`
}

// A CrashFailure is a state that failed, after shrinking.
type CrashFailure struct {
	// State counts from 1. Whole marks that first one, which has all of the run.
	State int  `json:"state"`
	Whole bool `json:"whole"`
	// Reason names the step that failed, and Output is the end of what that printed.
	Reason string `json:"reason"`
	Output string `json:"output"`

	// The power went after so many writes had been sent and so many marks printed, and
	// perhaps after the run had ended.
	AfterWrites int    `json:"after_writes"`
	Marks       int    `json:"marks"`
	LastMark    string `json:"last_mark"`
	AfterRun    bool   `json:"after_run"`
	// Of the Unflushed writes, LostWrites were lost or torn. Lost lists the first.
	Unflushed  int         `json:"unflushed_writes"`
	LostWrites int         `json:"lost_writes"`
	Lost       []LostWrite `json:"lost"`

	// Image holds the state, and Repeat is the command that checks it again.
	Image  string `json:"image,omitempty"`
	Repeat string `json:"repeat,omitempty"`
}

// A LostWrite is the lost bytes of the run's write with that Number, from 1. If it is
// Torn, others of its bytes were kept.
type LostWrite struct {
	Number int    `json:"number"`
	Op     string `json:"op"`
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	Torn   bool   `json:"torn"`
}

// WriteText prints the result for a person. recorded says that there was a run.
func (c Crashtest) WriteText(w io.Writer, recorded bool) {
	const mostShown = 3
	if recorded {
		fmt.Fprintf(w, "run\t%d writes of %s, %d flushes, %d marks\n", c.Writes, units.Size(c.BytesWritten), c.Flushes, c.Marks)
	}
	fmt.Fprintf(w, "states\t%d checked in %s, %d failed\n", c.States, units.Seconds(c.Seconds), len(c.Failures))
	for _, f := range c.Failures[:min(len(c.Failures), mostShown)] {
		fmt.Fprintf(w, "\nState %d: %s\n", f.State, f.Reason)
		for line := range strings.Lines(f.Output) {
			fmt.Fprintf(w, "  | %s\n", strings.TrimSuffix(line, "\n"))
		}
		if recorded {
			f.writeCause(w)
		}
		if f.Image != "" {
			fmt.Fprintf(w, "image\t%s\nrepeat\t%s\n", f.Image, f.Repeat)
		}
	}
	if more := len(c.Failures) - mostShown; more > 0 {
		fmt.Fprintf(w, "\n--json lists the other %d.\n", more)
	}
}

func (f CrashFailure) writeCause(w io.Writer) {
	if f.Whole {
		fmt.Fprintln(w, "This state has all that the run wrote, so the check fails with no power cut.")
		return
	}
	when := fmt.Sprintf("after write %d", f.AfterWrites)
	if f.Marks > 0 {
		when += fmt.Sprintf(" and mark %d, %q", f.Marks, f.LastMark)
	}
	if f.AfterRun {
		when += ", once the run had ended"
	}
	fmt.Fprintf(w, "power cut\t%s\n", when)
	if f.LostWrites == 0 {
		fmt.Fprintln(w, "lost\tnothing that had reached the drive, so the rest was still in a cache, or not yet written")
		return
	}
	fmt.Fprintf(w, "lost\t%d of %d unflushed writes\n", f.LostWrites, f.Unflushed)
	for _, l := range f.Lost {
		part := ""
		if l.Torn {
			part = "part of "
		}
		fmt.Fprintf(w, "\t%s%s %d: %s at byte %d\n", part, l.Op, l.Number, units.Size(l.Length), l.Offset)
	}
}
