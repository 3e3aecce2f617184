package usage

import "strings"

// Nearest gives the name of which typed is probably a misspelling, or else one with
// the same last dotted part.
func Nearest(typed string, names []string) (string, bool) {
	const longest = 100 // bounds the quadratic comparison
	if len(typed) > longest {
		return "", false
	}
	best, least := "", min(4, len(typed)/3+1)
	for _, name := range names {
		if d := distance(typed, name); d < least {
			best, least = name, d
		}
	}
	for _, name := range names {
		if best == "" && lastPart(name) == lastPart(typed) {
			best = name
		}
	}
	return best, best != ""
}

func lastPart(name string) string { return name[strings.LastIndexByte(name, '.')+1:] }

// distance counts the insertions, deletions and changes that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
