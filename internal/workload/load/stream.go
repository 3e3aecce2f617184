package load

import (
	"math"

	"flashemu/internal/workload/jobfile"
)

// A Stream draws one clone's requests, by the rules of fio's io_u.c. It goes over
// its region in passes: one for each loop, or more if io_size is larger.
type Stream struct {
	*Clone
	sides      [jobfile.Directions]side
	start, rng rng
	mix        rng
	// run counts the requests to go before the next seek.
	run int64
	// trimmed is what a trimwrite job has to write next, if its length is above 0.
	trimmed struct{ offset, length int64 }

	// A pass ends at passBytes, and the job at any of the other three.
	passBytes, mostBytes, mostRequests, mostPasses int64
	inPass, bytes, requests, passes                int64
}

// side is the state of one direction.
type side struct {
	*jobfile.Side
	// blocks counts the random offsets that there are, and cursor is the next sequential one.
	blocks, cursor int64
	visited        *blockMap
	zipf           zipf
	scatter        permutation
}

// Open starts the clone's requests. It allocates the random map.
func (c *Clone) Open() *Stream {
	seeds := c.seeds
	s := &Stream{Clone: c, start: rng(seeds.next()), mix: rng(seeds.next()), passBytes: c.Length}
	s.rng = s.start
	maps := map[int64]*blockMap{}
	for dir := range s.sides {
		if !c.Does[dir] {
			continue
		}
		d, keys := &s.sides[dir], seeds // Reads and writes have the same hot blocks.
		d.Side = &c.Sides[dir]
		d.blocks = (c.Length-d.Min)/d.Align + 1
		d.zipf, d.scatter = newZipf(c.Dist.Value, d.blocks), newPermutation(d.blocks, &keys)
		if c.RandomMap && maps[d.Min] == nil {
			maps[d.Min] = newBlockMap(d.blocks)
		}
		d.visited = maps[d.Min]
		s.passBytes = min(s.passBytes, d.blocks*d.Align+d.Min-d.Align)
		if c.Skip > 0 && !c.wholeFile { // fio takes a load with holes round again only over a whole file.
			mean := (d.Min + d.Max) / 2
			once := ((c.Length-d.Min)/(mean+c.Skip) + 1) * mean
			if c.Does[jobfile.Read] && c.Does[jobfile.Write] { // The busier direction gets to the end first.
				once = once * 100 / max(c.ReadMix, 100-c.ReadMix)
			}
			s.passBytes = min(s.passBytes, once)
		}
	}
	s.mostBytes, s.mostRequests, s.mostPasses = times(c.Bytes, c.Loops), times(c.NumberIOs, c.Loops), math.MaxInt64
	if c.Bytes == 0 {
		s.mostPasses = c.Loops
	} else if c.Does[jobfile.Write] && c.Random && !c.RandomMap {
		s.passBytes = max(s.passBytes, c.Bytes)
	}
	return s
}

// times is a limit of n for each loop, where 0 is none.
func times(n, loops int64) int64 {
	if n == 0 || n > math.MaxInt64/loops {
		return math.MaxInt64
	}
	return n * loops
}

// PassEnded reports whether the present pass has had all its requests. That of a
// time_based job never has.
func (s *Stream) PassEnded() bool { return !s.TimeBased && (s.inPass >= s.passBytes || s.spent()) }

func (s *Stream) spent() bool {
	return s.bytes >= s.mostBytes || s.requests >= s.mostRequests || s.passes >= s.mostPasses
}

// NextPass starts another pass, and reports whether there is one.
func (s *Stream) NextPass() bool {
	if s.passes++; s.spent() {
		return false
	}
	s.inPass, s.run = 0, 0
	for dir := range s.sides {
		d := &s.sides[dir]
		if d.cursor = 0; d.visited != nil {
			d.visited.reset()
		}
	}
	if s.SameLoops || s.SameMaps {
		s.rng = s.start
	}
	return true
}

// Done is the share of its requests that the stream has given, or 0 if it has no end.
func (s *Stream) Done() float64 {
	if s.TimeBased {
		return 0
	}
	return max(float64(s.bytes)/min(float64(s.mostBytes), float64(s.passBytes)*float64(s.mostPasses)), float64(s.requests)/float64(s.mostRequests))
}

// Direction draws what the next request does.
func (s *Stream) Direction() jobfile.Direction {
	switch {
	case s.Does[jobfile.Trim] && s.trimmed.length == 0:
		return jobfile.Trim
	case !s.Does[jobfile.Write] || s.Does[jobfile.Read] && int64(s.mix.below(100)) < s.ReadMix:
		return jobfile.Read
	}
	return jobfile.Write
}

// Next draws where on the drive the next request goes.
func (s *Stream) Next(dir jobfile.Direction) (offset, length int64) {
	if s.trimmed.length > 0 {
		offset, length, s.trimmed.length = s.trimmed.offset, s.trimmed.length, 0
	} else if offset, length = s.draw(&s.sides[dir]); dir == jobfile.Trim && s.Does[jobfile.Write] {
		s.trimmed.offset, s.trimmed.length = offset, length // The pair counts once.
		return s.Start + offset, length
	}
	s.inPass, s.bytes, s.requests = s.inPass+length, s.bytes+length, s.requests+1
	return s.Start + offset, length
}

func (s *Stream) draw(d *side) (offset, length int64) {
	seek := false
	if s.run--; s.run <= 0 {
		s.run = s.Run
		seek = s.Random && (d.RandomPercent == 100 || int64(s.rng.below(100)) < d.RandomPercent)
	}
	switch {
	case seek:
		offset = s.block(d) * d.Align
	case d.cursor+d.Min <= s.Length:
		offset = d.cursor
	}
	length = s.length(d)
	if room := s.Length - offset; length > room {
		length = room / d.Min * d.Min
	}
	if seek && d.visited != nil { // As in fio, a request stops short of a block that has had one.
		length = min(length, d.Min*d.visited.visit(offset/d.Min, max(length/d.Min, 1)))
	}
	d.cursor = offset + length + s.Skip
	return offset, length
}

func (s *Stream) length(d *side) int64 {
	if d.Min == d.Max {
		return d.Min
	}
	if d.Split != nil {
		return d.Split[s.pick(d.Split)].Bytes / d.Min * d.Min
	}
	return min((d.Min+int64(s.rng.below(uint64(d.Max))))/d.Min*d.Min, d.Max)
}

// pick draws one of some shares. The last gets what they leave of 100%.
func (s *Stream) pick(shares []jobfile.Share) int {
	left := int64(s.rng.below(100))
	for i, share := range shares {
		if left -= share.Percent; left < 0 {
			return i
		}
	}
	return len(shares) - 1
}

// block draws from the job's random_distribution.
func (s *Stream) block(d *side) int64 {
	n := float64(d.blocks)
	switch kind := s.Dist.Kind; {
	case kind == jobfile.Zipf:
		return int64(d.scatter.of(d.zipf.rank(&s.rng)))
	case kind == jobfile.Pareto:
		h := s.Dist.Value
		return int64(d.scatter.of(uint64((n - 1) * math.Pow(s.rng.float(), math.Log(h)/math.Log1p(-h)))))
	case kind == jobfile.Normal:
		// fio's is the mean of 12 uniform draws, which the deviation blurs evenly.
		x := min(s.Dist.Value/100, 0.5) * (s.rng.float() - 0.5)
		for range 12 {
			x += s.rng.float() / 12
		}
		return int64(d.scatter.of(uint64(min(max(x*n, 0), n-1))))
	case kind == jobfile.Zoned && d.Zones != nil:
		first, count := zoneBlocks(d.Zones, s.pick(d.Zones), d.blocks, d.Align)
		return min(first+int64(s.rng.below(uint64(max(count, 1)))), d.blocks-1)
	case d.visited == nil:
		return int64(s.rng.below(uint64(d.blocks)))
	}
	if d.visited.free == 0 {
		if d.visited.reset(); s.SameMaps {
			s.rng = s.start
		}
	}
	return d.visited.nextFree(int64(s.rng.below(uint64(d.blocks))))
}

// zoneBlocks gives the blocks of zone i, in a region of so many blocks of a size.
func zoneBlocks(zones []jobfile.Share, i int, blocks, size int64) (first, count int64) {
	for _, zone := range zones[:i] {
		first += zone.Of(blocks * size)
	}
	return first / size, zones[i].Of(blocks*size) / size
}

// Interval is how long the job's rate allows for a request, in ns.
func (s *Stream) Interval(dir jobfile.Direction, length int64) float64 {
	d := &s.sides[dir]
	switch {
	case d.Rate == 0:
		return 0
	case s.Poisson: // fio paces these by the smallest block, whatever their size.
		return -math.Log1p(-s.mix.float()) * 1e9 * float64(d.Min) / float64(d.Rate)
	}
	return 1e9 * float64(length) / float64(d.Rate)
}
