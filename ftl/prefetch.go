package ftl

import "flashemu/internal/base/private"

func (d driveHooks) Prefetch(offsets []int64) {
	entries, shift := d.mapper.l2p, d.mapper.unitShift
	var sum uint32
	for _, offset := range offsets {
		if u := uint64(offset) >> shift; u < uint64(len(entries)) {
			sum += entries[u]
		}
	}
	keep(sum)
	if store, ok := d.store.(private.Prefetcher); ok {
		store.Prefetch(offsets)
	}
}

// keep stops the compiler from dropping the loads behind a value.
//
//go:noinline
func keep(uint32) {}
