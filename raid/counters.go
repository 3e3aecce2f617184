package raid

// ResetCounters makes the array's Counters those of a new one.
func (a *Array) ResetCounters() { *a.count = Counters{} }
