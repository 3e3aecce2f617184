package ftl

// oldBlockProtection fills a just-erased superblock from the youngest one when
// their erase counts are more than gap apart, unless it was so filled within the
// drive's last protection erases. Mark is the drive's erase count at that time.
type oldBlockProtection struct{ gap, protection int64 }

func (p oldBlockProtection) plan(l *layer, erased superblockID) (worn, cold superblockID) {
	b := &l.blocks[erased]
	if b.Mark > 0 && l.counters.Erases-b.Mark <= p.protection {
		return noSuperblock, noSuperblock
	}
	cold = youngestInUse(l, 0)
	if cold == noSuperblock || b.Erases-l.blocks[cold].Erases <= p.gap {
		return noSuperblock, noSuperblock
	}
	b.Mark = l.counters.Erases
	return erased, cold
}
