// Package jobfile reads fio's job files. A [File] has a [Job] for each section, with
// the global options above it applied, and warns of the options that a simulation
// would not follow. Meanings and defaults are those of fio's HOWTO.
package jobfile

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Limits of a job file.
const (
	// MaxBytes bounds the text, with all that it includes.
	MaxBytes = units.MiB
	// maxLine is fio's own limit.
	maxLine = 8 << 10
	// MaxIncludes is the most include lines that are followed, and maxNesting how deep.
	MaxIncludes = 4096
	maxNesting  = 8
	// MaxJobs counts every clone that numjobs makes.
	MaxJobs = 1024
	// MaxTime bounds each time.
	MaxTime = 365 * 24 * time.Hour
	// maxNumber bounds each size and count.
	maxNumber = 1 << 60
	// maxShares is the most parts of a bssplit or of zones; fio's limit for zones.
	maxShares = 256
	// maxBlock is the largest request. fio keeps its length in 32 bits in places.
	maxBlock = 4 * units.GiB
)

// A Direction is what a request does, numbered as in fio.
type Direction int

// The directions, and how many there are.
const (
	Read Direction = iota
	Write
	Trim
	Directions
)

// A File is a job file that has been read.
type File struct {
	Jobs []Job
	// Paths lists the file and those that it includes.
	Paths    []string
	Warnings []string
}

// A Job is one section. Each of its NumJobs clones does all of it.
type Job struct {
	Name string
	// Where is the file and line of the section, for messages.
	Where   string
	NumJobs int
	// Grouped says that the clones are reported as one.
	Grouped bool

	// RW is fio's name of the pattern, and Does the directions that it has.
	RW     string
	Does   [Directions]bool
	Random bool
	// ReadMix is the percentage that reads, of a job that reads and writes.
	ReadMix int64
	// Run is how many requests in a row follow each random seek, and Skip the
	// hole after each sequential one: the N of rw=PATTERN:N.
	Run, Skip int64
	Sides     [Directions]Side

	Dist Dist
	// RandomMap visits every block before any is repeated. SameLoops gives each
	// loop the same order, and SameMaps each pass of the map.
	RandomMap, SameLoops, SameMaps bool
	Seed                           uint64

	Target
	Pacing
}

// A Side is what a job sets for each direction.
type Side struct {
	// Min and Max bound a request's size. Split, if there is one, gives the
	// sizes their shares, the least likely first.
	Min, Max int64
	Split    []Share
	// Align is the boundary of random offsets.
	Align int64
	// RandomPercent of a random job's requests seek.
	RandomPercent int64
	// Rate caps the bytes a second, unless it is 0.
	Rate int64
	// Zones shares the requests out over consecutive parts of the region.
	Zones []Share
}

// A Share gives Percent of the requests an Amount.
type Share struct {
	Percent int64
	Amount
}

// An Amount is Bytes, or a percentage of some whole. The zero value is none given.
type Amount struct{ Bytes, OfWhole int64 }

// Of gives the amount in bytes.
func (a Amount) Of(whole int64) int64 { return a.Bytes + whole/100*a.OfWhole + whole%100*a.OfWhole/100 }

// A Dist is a random_distribution, with its parameter. Zones are each Side's.
type Dist struct {
	Kind  string
	Value float64
}

// The kinds of Dist.
const (
	Uniform = "random"
	Zipf    = "zipf"
	Pareto  = "pareto"
	Normal  = "normal"
	Zoned   = "zoned"
)

// A Target is where a job works, and how much it does there.
type Target struct {
	// File names a regular file, with $jobnum for the clone's number. It is empty
	// for a device, and when Unnamed says that the job names nothing.
	File    string
	Unnamed bool

	Offset, Increment, Size, IOSize Amount
	OffsetAlign, FileSize           int64
	NumberIOs, Loops                int64
}

// Pacing is when a job issues its requests.
type Pacing struct {
	// Depth requests are kept in flight. A full queue drains to Refill.
	Depth, Refill int
	// BlockingTrims says that the engine issues nothing while a trim is under way.
	BlockingTrims bool
	Poisson       bool
	// Think is the pause after every ThinkBlocks requests.
	Think       time.Duration
	ThinkBlocks int64

	// A flush follows every Fsync and every Fdatasync writes, and with EndFlush each loop.
	Fsync, Fdatasync int64
	EndFlush, FUA    bool

	Runtime, Ramp time.Duration
	TimeBased     bool
	// Each clone starts from Delay to LongestDelay after the run does, at the earliest.
	Delay, LongestDelay time.Duration
	// After indexes the jobs that must end first.
	After []int
	// Group counts the stonewalls and new groups above. With ExitAll, the first
	// job of a group to end stops the others.
	Group   int
	ExitAll bool
}

// Parse reads the job file at path, or stdin for "-". Its errors name the file and
// the line, and are marked as wrong input.
func Parse(path string, stdin io.Reader) (*File, error) {
	s := scanner{stdin: stdin, room: MaxBytes}
	if err := s.scan(path, 0); err != nil {
		return nil, usage.Wrap(err)
	}
	b := builder{File: File{Paths: s.paths}, globals: defaults(), devices: map[string]bool{}, warned: map[string]bool{}}
	for _, sec := range s.sections {
		if err := b.add(sec); err != nil {
			return nil, usage.Wrap(err)
		}
	}
	if len(b.Jobs) == 0 {
		return nil, usage.Errorf("%s has no job that does I/O; start one with a line like [name] below [global]", s.paths[0])
	}
	for i := range b.Jobs {
		b.Jobs[i].ExitAll = b.exitAll // In fio it holds for all, wherever it stands.
	}
	if len(b.devices) > 1 {
		b.warn("the jobs use %d devices (%.200s), and all ran on the one drive; to simulate several, describe them with --array",
			len(b.devices), strings.Join(slices.Sorted(maps.Keys(b.devices)), ", "))
	}
	return &b.File, nil
}

// builder turns sections into jobs.
type builder struct {
	File
	globals draft
	clones  int
	// group is that of the last job, and wall counts the jobs above the last stonewall.
	group, wall int
	exitAll     bool
	devices     map[string]bool
	warned      map[string]bool
}

// warn says a thing once, though a global option reaches many jobs.
func (b *builder) warn(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !b.warned[text] {
		b.warned[text], b.Warnings = true, append(b.Warnings, text)
	}
}

func (b *builder) add(sec section) error {
	if strings.HasPrefix(strings.ToLower(sec.name), "global") {
		return b.globals.apply(sec.settings)
	}
	d := b.globals
	d.given, d.Name, d.Where = maps.Clone(d.given), sec.name, sec.where
	if err := d.apply(sec.settings); err != nil {
		return err
	}
	d.Name = cmp.Or(d.rename, d.Name)
	if b.clones += d.NumJobs; b.clones > MaxJobs {
		return fmt.Errorf("%s: the file has more than the limit of %d jobs, numjobs included; use fewer, with a greater iodepth", sec.where, MaxJobs)
	}
	if d.stonewall {
		b.wall = len(b.Jobs)
	}
	if d.stonewall || d.newGroup {
		b.group++
	}
	b.exitAll = b.exitAll || d.ExitAll
	if slices.Contains(idleEngines, d.engine) {
		b.warn("%v does no I/O, so job %q was left out", d.given["ioengine"], d.Name)
		return nil
	}
	if err := d.finish(); err != nil {
		return err
	}
	b.check(&d)
	if err := b.order(&d); err != nil {
		return err
	}
	b.Jobs = append(b.Jobs, d.Job)
	return nil
}

// order finds the jobs that d waits for.
func (b *builder) order(d *draft) error {
	d.Group = b.group
	for i := range b.wall {
		d.After = append(d.After, i)
	}
	if d.waitFor == "" {
		return nil
	}
	i := slices.IndexFunc(b.Jobs, func(j Job) bool { return j.Name == d.waitFor })
	if i < 0 || slices.ContainsFunc(b.Jobs[i+1:], func(j Job) bool { return j.Name == d.waitFor }) {
		return fmt.Errorf("%v must name exactly one job above this one that does I/O", d.given["wait_for"])
	}
	d.After = append(d.After, i)
	return nil
}
