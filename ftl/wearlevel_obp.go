package ftl

// oldBlockProtection fills a just-erased superblock from the youngest one when
// their erase counts are more than gap apart, unless it was so filled within the
// drive's last protection erases. Mark is the drive's erase count at that time.
type oldBlockProtection struct{ gap, protection int64 }

func (p oldBlockProtection) plan(m *mapper, erased superblockID) (worn, cold superblockID) {
	b := &m.blocks[erased]
	if b.Mark > 0 && m.counters.Erases-b.Mark <= p.protection {
		return noSuperblock, noSuperblock
	}
	cold = youngestInUse(m, 0)
	if cold == noSuperblock || b.Erases-m.blocks[cold].Erases <= p.gap {
		return noSuperblock, noSuperblock
	}
	b.Mark = m.counters.Erases
	return erased, cold
}
