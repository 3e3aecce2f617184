package load

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/workload/jobfile"
)

const (
	// maxMapped is the most blocks in all jobs' random maps, which take a bit each.
	maxMapped = 1 << 34
	// fileAlign is the boundary on which a file system starts a file.
	fileAlign = 4 * units.KiB
)

// A Clone is one of the numjobs copies of a job, with its place on a drive.
type Clone struct {
	jobfile.Job
	// Section indexes the file's jobs, and Number counts that job's clones from 0.
	Section, Number int
	// Start and Length are its region of the drive.
	Start, Length int64
	// Bytes is how much a loop does, or 0 for the region once.
	Bytes int64

	// wholeFile says that its region is all of its file or device.
	wholeFile bool
	seeds     rng
}

// JobFile reads the job file, the first time that it is called.
func (s *Spec) JobFile() (file *jobfile.File, err error) {
	if s.jobs == nil {
		s.jobs, err = jobfile.Parse(s.Job, s.Stdin)
	}
	return s.jobs, err
}

func (s *Spec) validateJob() error {
	for _, name := range []string{"trace", "rw", "bs", "iodepth", "rwmixread", "dist", "numjobs", "ios", "warmup"} {
		if option := jobOptions[name]; s.Given(name) && option != "" {
			return usage.Errorf("--%s does not apply to a job file; set %s in the file", name, option)
		} else if s.Given(name) {
			return usage.Errorf("--%s and --job each give a load; leave out one of the two", name)
		}
	}
	if err := s.refuseTraceFlags(); err != nil {
		return err
	}
	file, err := s.JobFile()
	if err != nil {
		return err
	}
	for _, job := range file.Jobs {
		if job.TimeBased && job.Runtime == 0 && s.Runtime == 0 {
			return usage.Errorf("%s: job %q is time_based and has no runtime; set one, or give --runtime", job.Where, job.Name)
		}
	}
	return nil
}

// jobOptions gives the option of a job file that stands for a flag.
var jobOptions = map[string]string{"rw": "rw", "bs": "bs", "iodepth": "iodepth", "rwmixread": "rwmixread",
	"dist": "random_distribution", "numjobs": "numjobs", "ios": "number_ios", "warmup": "ramp_time"}

// Clones lays the jobs of the job file out on a drive of the given size. Those on a
// device have the drive, and regular files lie on it one after another.
func (s *Spec) Clones(size int64) (clones []*Clone, warnings []string, err error) {
	if err := s.validateOn(size); err != nil {
		return nil, nil, err
	}
	seeds := newRNG(s.Seed)
	for i, job := range s.jobs.Jobs {
		job.Runtime = cmp.Or(s.Runtime, job.Runtime)
		for n := range job.NumJobs {
			c := &Clone{Job: job, Section: i, Number: n, seeds: newRNG(seeds.next() + job.Seed)}
			c.File = strings.Replace(c.File, "$jobnum", strconv.Itoa(n), 1)
			c.Delay += time.Duration(c.seeds.below(uint64(c.LongestDelay-c.Delay) + 1))
			clones = append(clones, c)
		}
	}
	drive := s.FootprintBytes(size)
	files, err := layFiles(clones, drive)
	if err != nil {
		return nil, nil, err
	}
	warnings = slices.Clone(s.jobs.Warnings)
	for _, c := range clones {
		cut, err := c.place(files[c.File])
		if err != nil {
			return nil, nil, usage.Errorf("%s: job %q: %w", c.Where, c.Name, err)
		}
		if warning := fmt.Sprintf("%s: job %q reaches past the drive's %s, and was cut short there; raise --size",
			c.Where, c.Name, units.Size(drive)); cut && !slices.Contains(warnings, warning) {
			warnings = append(warnings, warning)
		}
	}
	if overlapUnasked(clones) {
		warnings = append(warnings, "jobs with no filename share the drive's addresses, as with fio --filename=DEVICE; "+
			"for a file each, as plain fio gives them, set directory=.")
	}
	return clones, warnings, checkResources(clones)
}

type extent struct{ start, length int64 }

// layFiles gives each file its part of the drive. The name "" is the drive itself.
func layFiles(clones []*Clone, drive int64) (map[string]extent, error) {
	lengths := map[string]int64{}
	for _, c := range clones {
		if c.File == "" {
			continue
		}
		length := c.FileSize
		if length == 0 && c.Size.Bytes > 0 {
			length = min(c.offset(0), drive) + c.Size.Bytes
		}
		lengths[c.File] = max(lengths[c.File], length)
	}
	files, used := map[string]extent{"": {0, drive}}, int64(0)
	for _, c := range clones {
		length := lengths[c.File]
		switch _, laid := files[c.File]; {
		case laid:
		case length == 0 && len(lengths) == 1:
			files[c.File] = files[""]
		case length == 0:
			return nil, usage.Errorf("%s: job %q has a file of its own, whose length is not known; set size in bytes, or one filename for all jobs", c.Where, c.Name)
		case length > drive-used:
			return nil, usage.Errorf("%s: the file of job %q takes %s, and %s of the drive's %s is left; raise --size, or lower the job's size",
				c.Where, c.Name, units.Size(length), units.Size(max(drive-used, 0)), units.Size(drive))
		default:
			files[c.File] = extent{used, length}
			used += roundUp(length, fileAlign)
		}
	}
	return files, nil
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// offset is where the clone starts in a file of the given length.
func (c *Clone) offset(file int64) int64 {
	const beyond = 1 << 62
	offset := c.Offset.Of(file) + min(c.Increment.Of(file), beyond/jobfile.MaxJobs)*int64(c.Number)
	if c.Offset.OfWhole+c.Increment.OfWhole > 0 {
		offset = roundUp(offset, cmp.Or(c.OffsetAlign, min(c.Sides[0].Min, c.Sides[1].Min, c.Sides[2].Min)))
	}
	return offset
}

// place finds the clone's region in its file, and reports whether it had to be cut.
func (c *Clone) place(file extent) (cut bool, err error) {
	offset := c.offset(file.length)
	switch {
	case offset >= file.length:
		return false, fmt.Errorf("it starts at %s, past the end at %s; lower offset or offset_increment, or raise --size", units.Size(offset), units.Size(file.length))
	case offset%device.SectorSize != 0:
		return false, fmt.Errorf("its offset of %s bytes is not whole sectors; use a multiple of %d (in fio, 1m is 2^20 and 1MiB is 10^6)", units.Count(offset), device.SectorSize)
	}
	room, size := file.length-offset, c.Size.Of(file.length)
	c.Start, c.Length = file.start+offset, cmp.Or(size, room)
	if c.FileSize > 0 && c.Size.OfWhole == 0 { // Then size is only how much to do.
		if c.Length = c.FileSize - offset; size < c.Length {
			c.Bytes = size
		}
	}
	cut, c.Length = c.Length > room && c.Size.OfWhole == 0, min(c.Length, room)
	c.wholeFile = c.Length == file.length
	c.Bytes = cmp.Or(c.IOSize.Of(c.Length), c.Bytes)
	for dir, side := range c.Sides {
		var zoned int64
		for _, zone := range side.Zones {
			zoned += zone.Bytes
		}
		switch {
		case !c.Does[dir]:
		case c.Length < side.Min:
			return false, fmt.Errorf("its region of %s holds no block of %s; raise size, or lower bs", units.Size(max(c.Length, 0)), units.Size(side.Min))
		case c.Random && c.Dist.Kind == jobfile.Zoned && zoned > c.Length:
			return false, fmt.Errorf("its zones take %s, and its region has %s; make them smaller, or raise --size", units.Size(zoned), units.Size(c.Length))
		}
	}
	return cut, nil
}

// overlapUnasked reports whether fio would have made files for jobs that here share
// addresses. It makes none for a job with no size.
func overlapUnasked(clones []*Clone) bool {
	own := slices.DeleteFunc(slices.Clone(clones), func(c *Clone) bool { return !c.Unnamed || c.Size.Bytes+c.FileSize == 0 })
	slices.SortFunc(own, byStart)
	for i := 1; i < len(own); i++ {
		if own[i].Start < own[i-1].Start+own[i-1].Length {
			return true
		}
	}
	return false
}

func byStart(a, b *Clone) int { return cmp.Compare(a.Start, b.Start) }

// checkResources bounds what the clones of each group take together.
func checkResources(clones []*Clone) error {
	var depth, mapped int64
	for i, c := range clones {
		if i > 0 && c.Number == 0 && len(c.After) >= c.Section && c.After[c.Section-1] == c.Section-1 { // All before it have ended.
			depth, mapped = 0, 0
		}
		if depth += int64(c.Depth); depth > MaxDepth {
			return usage.Errorf("%s: with job %q, more than the limit of %s requests are in flight; lower iodepth or numjobs", c.Where, c.Name, units.Count(MaxDepth))
		}
		if smallest, _ := c.blockSizes(); c.RandomMap {
			mapped += c.Length / smallest
		}
		if mapped > maxMapped {
			return usage.Errorf("%s: with job %q, the random maps take more than the limit of %s; set norandommap", c.Where, c.Name, units.Size(maxMapped/8))
		}
	}
	return nil
}

func (c *Clone) blockSizes() (smallest, largest int64) {
	for dir, side := range c.Sides {
		if c.Does[dir] {
			smallest, largest = min(cmp.Or(smallest, side.Min), side.Min), max(largest, side.Max)
		}
	}
	return smallest, largest
}

// Throttled reports whether anything but the drive holds the clone back.
func (c *Clone) Throttled() bool {
	for dir, side := range c.Sides {
		if c.Does[dir] && side.Rate > 0 {
			return true
		}
	}
	return c.Think > 0
}

// Result describes the clone's load, on a drive of the given size.
func (c *Clone) Result(size int64) result.Load {
	l := result.Load{RW: c.RW, Depth: c.Depth, Footprint: float64(c.Length) / float64(size), Offset: c.Start}
	if smallest, largest := c.blockSizes(); smallest == largest {
		l.BlockSize = smallest
	}
	if c.Does[jobfile.Read] {
		if l.ReadMix = 100; c.Does[jobfile.Write] {
			l.ReadMix = float64(c.ReadMix)
		}
	}
	for dir, side := range c.Sides {
		if c.Random && c.Does[dir] {
			l.SequentialPercent = max(l.SequentialPercent, result.SequentialPercent(side.RandomPercent, c.Run))
		}
	}
	often := func(writes int64) bool { return writes > 0 && writes <= result.SyncedWrites }
	l.Synced = c.Does[jobfile.Write] && (c.FUA || often(c.Fsync) || often(c.Fdatasync))
	switch d := c.Dist; {
	case !c.Random:
	case d.Kind == jobfile.Uniform:
		l.Dist = Dist{}.String()
	case d.Kind == jobfile.Zoned:
		l.Dist = d.Kind
	default:
		l.Dist = d.Kind + ":" + formatNumber(d.Value)
	}
	return l
}

// jobFootprint is how much of the drive, from its start, the jobs cover with no gap.
func (s *Spec) jobFootprint(size int64) (end int64) {
	clones, _, _ := s.Clones(size) // The error comes again when they run.
	slices.SortFunc(clones, byStart)
	for _, c := range clones {
		if c.Start <= roundUp(end, fileAlign) {
			end = max(end, c.Start+c.Length)
		}
	}
	return end
}
