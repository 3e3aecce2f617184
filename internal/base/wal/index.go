package wal

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"sort"
)

const (
	// A target's extents are kept in a sorted list for each bucket of this many bytes.
	bucketSize = 1 << 20
	// Lists up to this long are used again. Longer ones are few, and would pile up.
	shortList = 16

	// In place of a place in the log: a range that was zeroed, and one with no change.
	zeros     = -1
	unchanged = -2
)

type bucket struct{ target, number int64 }

// An extent says that bytes start to end of a target lie at a place in the log.
type extent struct{ start, end, at int64 }

// from gives the part of e that begins at offset.
func (e extent) from(offset int64) extent {
	if e.at != zeros {
		e.at += offset - e.start
	}
	e.start = offset
	return e
}

// An index finds the latest change to each byte.
type index struct {
	buckets map[bucket][]extent
	spare   [][]extent
	// weight is the most bytes that the changes take in the targets or in memory, and
	// zeroed the most that they give back.
	weight, zeroed int64
}

func newIndex() *index { return &index{buckets: map[bucket][]extent{}} }

func (x *index) reset() {
	for _, list := range x.buckets {
		if cap(list) <= shortList {
			x.spare = append(x.spare, list[:0])
		}
	}
	clear(x.buckets)
	x.weight, x.zeroed = 0, 0
}

// firstPast gives the first extent that ends after offset.
func firstPast(list []extent, offset int64) int {
	return sort.Search(len(list), func(i int) bool { return list[i].end > offset })
}

func (x *index) add(target, offset, length, at int64) {
	for rest := (extent{offset, offset + length, at}); rest.start < rest.end; {
		e := rest
		e.end = min(e.end, (e.start/bucketSize+1)*bucketSize)
		x.insert(bucket{target, e.start / bucketSize}, e)
		if at == zeros {
			x.weight += pageSize
			x.zeroed += e.end - e.start
		} else {
			x.weight += ((e.end+pageSize-1)/pageSize - e.start/pageSize) * pageSize
		}
		rest = rest.from(e.end)
	}
}

func (x *index) insert(b bucket, e extent) {
	list := x.buckets[b]
	if n := len(x.spare) - 1; list == nil && n >= 0 {
		list, x.spare = x.spare[n], x.spare[:n]
	}
	i, j := firstPast(list, e.start), firstPast(list, e.end)
	parts := make([]extent, 0, 2)
	if i < len(list) && list[i].start < e.start {
		parts = append(parts, extent{list[i].start, e.start, list[i].at})
	}
	if j < len(list) && list[j].start < e.end {
		list[j] = list[j].from(e.end)
	}
	x.buckets[b] = slices.Replace(list, i, j, append(parts, e)...)
}

// find gives the length, up to limit, of the run at offset, and its place in the log.
func (x *index) find(target, offset, limit int64) (length, at int64) {
	for n := offset / bucketSize; len(x.buckets) > 0 && n*bucketSize < offset+limit; n++ {
		list := x.buckets[bucket{target, n}]
		switch i := firstPast(list, offset); {
		case i == len(list):
		case list[i].start > offset:
			return min(limit, list[i].start-offset), unchanged
		default:
			return min(limit, list[i].end-offset), list[i].from(offset).at
		}
	}
	return limit, unchanged
}

// all gives the extents in order, each with its target.
func (x *index) all() iter.Seq2[int64, extent] {
	order := slices.SortedFunc(maps.Keys(x.buckets), func(a, b bucket) int {
		return cmp.Or(cmp.Compare(a.target, b.target), cmp.Compare(a.number, b.number))
	})
	return func(yield func(int64, extent) bool) {
		for _, b := range order {
			for _, e := range x.buckets[b] {
				if !yield(b.target, e) {
					return
				}
			}
		}
	}
}
