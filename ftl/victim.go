package ftl

// A victimPolicy picks the closed superblock to collect next. Called again and
// again, it must come to one that holds garbage.
type victimPolicy func(l *layer) superblockID

var victimPolicies = map[string]victimPolicy{
	"greedy":       greedy,
	"cost-benefit": costBenefit,
	"fifo":         oldest,
	scoredGC:       scored,
}

// greedy takes the superblock with the least to move, and of equals the oldest.
func greedy(l *layer) superblockID {
	best, least := noSuperblock, int32(l.perSuperblock)
	for i, valid := range l.valid {
		if valid > least || l.blocks[i].State != closed {
			continue
		}
		if valid < least || best == noSuperblock || l.blocks[i].Serial < l.blocks[best].Serial {
			best, least = superblockID(i), valid
		}
	}
	return best
}

// costBenefit weighs the space gained, and how long its data has stayed, against
// the cost of reading the superblock and writing what is valid (Rosenblum and
// Ousterhout's log-structured file system). Age counts superblocks filled since.
func costBenefit(l *layer) superblockID {
	return l.best(closed, func(id superblockID) float64 {
		used := float64(l.valid[id]) / float64(l.perSuperblock)
		return (1 - used) * float64(l.closings-l.blocks[id].Serial+1) / (1 + used)
	})
}

// oldest takes superblocks in the order they were filled.
func oldest(l *layer) superblockID {
	return l.best(closed, func(id superblockID) float64 { return -float64(l.blocks[id].Serial) })
}

// best is the first of the superblocks in a state with the highest score.
func (l *layer) best(state blockState, score func(superblockID) float64) superblockID {
	best, highest := noSuperblock, 0.0
	for id := range l.in(state) {
		if s := score(id); best == noSuperblock || s > highest {
			best, highest = id, s
		}
	}
	return best
}
