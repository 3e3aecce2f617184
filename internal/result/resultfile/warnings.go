package resultfile

import "regexp"

var number = regexp.MustCompile(`\d[\d,.]*`)

// Shape is a warning without its numbers.
func Shape(warning string) string { return number.ReplaceAllLiteralString(warning, "") }

// Distinct keeps the first of the warnings that differ only in their numbers,
// as those of a sweep's runs do.
func Distinct(warnings []string) (kept []string) {
	seen := map[string]bool{}
	for _, w := range warnings {
		if shape := Shape(w); !seen[shape] {
			seen[shape], kept = true, append(kept, w)
		}
	}
	return kept
}
