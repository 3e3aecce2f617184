package result

import (
	"fmt"
	"io"
)

// WriteRemarks ends a result with its warnings, which say why the figures may
// mislead, and its notes, which say what was assumed.
func WriteRemarks(w io.Writer, warnings, notes []string) {
	if len(warnings)+len(notes) > 0 {
		fmt.Fprintln(w)
	}
	for _, warning := range warnings {
		fmt.Fprintf(w, "Warning: %s\n", warning)
	}
	for _, note := range notes {
		fmt.Fprintf(w, "Note: %s\n", note)
	}
}
