package ftl

// progressive fills a just-erased superblock with cold data when its erase count
// passes a threshold. The threshold starts at a share of the endurance and rises
// with the mean erase count to meet it at the end of life, so the policy lies
// dormant on a young drive. That the rise is linear, and that the youngest
// superblock stands for cold data, are assumed.
type progressive struct{ start float64 }

func (p progressive) plan(l *layer, erased superblockID) (worn, cold superblockID) {
	mean := float64(l.config.Wear.InitialCycles) + float64(l.counters.Erases)/float64(l.superblocks)
	erases := l.blocks[erased].Erases
	if float64(erases) <= p.start*float64(l.config.Wear.Endurance)+(1-p.start)*mean {
		return noSuperblock, noSuperblock
	}
	cold = youngestInUse(l)
	if cold == noSuperblock || l.blocks[cold].Erases >= erases {
		return noSuperblock, noSuperblock
	}
	return erased, cold
}
