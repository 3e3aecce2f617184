package ftl

func (d inside) Prefetch(offsets []int64) {
	entries, shift := d.layer.toPhysical, d.layer.unitShift
	var sum uint32
	for _, offset := range offsets {
		if u := uint64(offset) >> shift; u < uint64(len(entries)) {
			sum += entries[u]
		}
	}
	keep(sum)
}

// keep stops the compiler from dropping the loads behind a value.
//
//go:noinline
func keep(uint32) {}
