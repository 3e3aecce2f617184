package ftl

// A victimPolicy picks the closed superblock to collect next. Called again and
// again, it must come to one that holds garbage.
type victimPolicy func(m *mapper) superblockID

var victimPolicies = map[string]victimPolicy{
	"greedy":       greedy,
	"cost-benefit": costBenefit,
	"fifo":         oldest,
	scoredGC:       scored,
}

// greedy takes the superblock with the least to move, and of equals the oldest.
func greedy(m *mapper) superblockID {
	best, least := noSuperblock, int32(m.perSuperblock)
	for i, valid := range m.valid {
		if valid > least || m.blocks[i].State != closed {
			continue
		}
		if valid < least || best == noSuperblock || m.blocks[i].Serial < m.blocks[best].Serial {
			best, least = superblockID(i), valid
		}
	}
	return best
}

// costBenefit weighs the space gained, and how long its data has stayed, against
// the cost of reading the superblock and writing what is valid (Rosenblum and
// Ousterhout's log-structured file system). Age counts superblocks filled since.
func costBenefit(m *mapper) superblockID {
	return m.best(closed, func(id superblockID) float64 {
		used := float64(m.valid[id]) / float64(m.perSuperblock)
		return (1 - used) * float64(m.closings-m.blocks[id].Serial+1) / (1 + used)
	})
}

// oldest takes superblocks in the order they were filled.
func oldest(m *mapper) superblockID {
	return m.best(closed, func(id superblockID) float64 { return -float64(m.blocks[id].Serial) })
}

// best is the first of the superblocks in a state with the highest score.
func (m *mapper) best(state blockState, score func(superblockID) float64) superblockID {
	best, highest := noSuperblock, 0.0
	for id := range m.in(state) {
		if s := score(id); best == noSuperblock || s > highest {
			best, highest = id, s
		}
	}
	return best
}
