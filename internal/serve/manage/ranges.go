package manage

import (
	"cmp"
	"slices"
	"sort"

	"flashemu/internal/emu/control"
)

func end(r control.Range) int64 { return r.Offset + r.Length }

func total(ranges []control.Range) (bytes int64) {
	for _, r := range ranges {
		bytes += r.Length
	}
	return bytes
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// narrow gives the aligned units that lie wholly in r.
func narrow(r control.Range, unit int64) control.Range {
	start := roundUp(r.Offset, unit)
	return control.Range{Offset: start, Length: max(0, end(r)/unit*unit-start)}
}

// merge sorts ranges, and joins those that touch or overlap.
func merge(ranges []control.Range) (merged []control.Range) {
	slices.SortFunc(ranges, func(a, b control.Range) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range ranges {
		if n := len(merged) - 1; n >= 0 && end(merged[n]) >= r.Offset {
			merged[n].Length = max(merged[n].Length, end(r)-merged[n].Offset)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// subtract gives the parts of r that lie in none of merged.
func subtract(r control.Range, merged []control.Range) (rest []control.Range) {
	at := r.Offset
	for _, cut := range merged[sort.Search(len(merged), func(i int) bool { return end(merged[i]) > at }):] {
		if cut.Offset >= end(r) {
			break
		}
		if cut.Offset > at {
			rest = append(rest, control.Range{Offset: at, Length: cut.Offset - at})
		}
		at = end(cut)
	}
	if at < end(r) {
		rest = append(rest, control.Range{Offset: at, Length: end(r) - at})
	}
	return rest
}
