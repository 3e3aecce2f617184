package ftl

// progressive fills a just-erased superblock with cold data when its erase count
// passes a threshold. The threshold starts at a share of the endurance and rises
// with the mean erase count to meet it at the end of life, so the policy lies
// dormant on a young drive. That the rise is linear is assumed.
type progressive struct{ start float64 }

// Data counts as cold if it has lasted coldFactor times as long as what the worn
// superblock held (assumed). A young superblock alone is no sign of it: those that
// levelling has freed are the youngest, and hold the hottest data.
const coldFactor = 2

func (p progressive) plan(m *mapper, erased superblockID) (worn, cold superblockID) {
	mean := float64(m.config.Wear.InitialCycles) + float64(m.counters.Erases)/float64(m.superblocks)
	erases := m.blocks[erased].Erases
	if float64(erases) <= p.start*float64(m.config.Wear.Endurance)+(1-p.start)*mean {
		return noSuperblock, noSuperblock
	}
	cold = youngestInUse(m, coldFactor*(m.counters.Erases-m.blocks[erased].Filled))
	if cold == noSuperblock || m.blocks[cold].Erases >= erases {
		return noSuperblock, noSuperblock
	}
	return erased, cold
}
