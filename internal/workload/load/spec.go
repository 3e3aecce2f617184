package load

import (
	"cmp"
	"io"
	"math"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/workload/jobfile"
)

// The patterns of a synthetic load.
const (
	Read      = "read"
	Write     = "write"
	RandRead  = "randread"
	RandWrite = "randwrite"
	RandRW    = "randrw"
	ReadWrite = "rw"
)

// Limits of a load. An NVMe queue holds 65,536 commands.
const (
	MaxDepth     = 1 << 16
	MaxBlockSize = units.GiB
	maxIOs       = math.MaxInt64 / 2
	maxSpeed     = 1e9
)

// A Spec is a load as the user describes it. Start from [Default].
type Spec struct {
	RW        string
	BlockSize int64
	// AllowWords lets BlockSize be less than a sector. See Words.
	AllowWords bool
	// Depth is how many requests are kept in flight. For a trace, see Timed.
	Depth int
	// ReadMix is the percentage of a mixed load's requests that read.
	ReadMix   float64
	Dist      Dist
	Footprint Footprint
	// IOs is how many requests are counted, after Warmup that are not. At 0 a
	// synthetic load has no end. For a trace, see Limit.
	IOs, Warmup int64
	// Runtime, unless 0, ends a simulation's counted requests on the drive's clock.
	Runtime time.Duration
	// NumJobs is how many copies of a synthetic load a simulation runs; 0 is one.
	NumJobs int64
	// Seed has no flag here: the command sets it.
	Seed uint64

	// Trace is a file to replay instead of a synthetic load, or "-" for Stdin.
	Trace string
	// TraceFormat is detected when empty.
	TraceFormat string
	// TraceVolumes picks some of the trace's volumes, or all when empty.
	TraceVolumes []string
	// TraceTimeUnit is the format's own when empty.
	TraceTimeUnit string
	// TraceSpeed divides the trace's times, and TraceLoops repeats it. 0 is 1 in both.
	TraceSpeed float64
	TraceLoops int64

	// Job is a fio job file to simulate instead of either, or "-" for Stdin.
	Job string
	// Stdin stands in for os.Stdin when it is set.
	Stdin io.Reader

	jobs  *jobfile.File
	flags *pflag.FlagSet
}

// Default is endless, uniform 4 KiB random reads at depth 1.
func Default() Spec {
	return Spec{RW: RandRead, BlockSize: 4 * units.KiB, Depth: 1, ReadMix: 50}
}

// Timed reports whether s is a trace to replay at its timestamps (open loop): one
// for which --iodepth was not given. In a Spec without flags that is a Depth of 0.
func (s *Spec) Timed() bool { return s.Trace != "" && !s.givenOr("iodepth", s.Depth != 0) }

// Limit is the most requests to count, or 0 for all that there are. A default
// meant for synthetic loads does not cut a trace or a runtime short.
func (s *Spec) Limit() int64 {
	if s.Job != "" || (s.Trace != "" || s.Runtime > 0) && !s.givenOr("ios", true) {
		return 0
	}
	return s.IOs
}

// Counted gives a synthetic load that ends after n requests, whatever its runtime was.
func (s Spec) Counted(n int64) *Spec {
	s.IOs, s.Runtime, s.flags = n, 0, nil
	return &s
}

// Writes reports whether the load may change a drive's contents, as any trace or
// job file may.
func (s *Spec) Writes() bool { return s.Trace != "" || s.Job != "" || s.readPercent() < 100 }

func (s *Spec) random() bool { return strings.HasPrefix(s.RW, "rand") }

func (s *Spec) readPercent() float64 {
	switch s.RW {
	case Read, RandRead:
		return 100
	case RandRW, ReadWrite:
		return s.ReadMix
	}
	return 0
}

// Validate refuses values out of range and flags that do not apply. It needs
// no drive, so call it before any slow work. Open calls it too.
func (s *Spec) Validate() error {
	switch {
	case !s.Timed() && (s.Depth < 1 || s.Depth > MaxDepth):
		return usage.Errorf("--iodepth %d is out of range; use 1 to %d", s.Depth, MaxDepth)
	case s.IOs < 0 || s.IOs > maxIOs || s.IOs == 0 && s.Given("ios"):
		return usage.Errorf("--ios %d is out of range; use 1 to %d", s.IOs, int64(maxIOs))
	case s.Warmup < 0 || s.Warmup > maxIOs:
		return usage.Errorf("--warmup %d is out of range; use 0 to %d", s.Warmup, int64(maxIOs))
	case s.Runtime > jobfile.MaxTime || s.Runtime == 0 && s.Given("runtime"):
		return usage.Errorf("--runtime %v is out of range; use a time like 500ms, up to %v", s.Runtime, jobfile.MaxTime)
	case s.Job != "":
		return s.validateJob()
	case s.Given("job"):
		return usage.Errorf("--job is empty; give a file, or - for standard input")
	case s.Trace != "":
		return s.validateTrace()
	}
	return s.validateSynthetic()
}

func (s *Spec) validateSynthetic() error {
	if _, err := units.ParseChoice(s.RW, patterns...); err != nil {
		return usage.Errorf("--rw: %w", err)
	}
	switch err := s.refuseTraceFlags(); {
	case s.Given("trace"):
		return usage.Errorf("--trace is empty; give a file, or - for standard input")
	case err != nil:
		return err
	case s.NumJobs < 0 || s.NumJobs > jobfile.MaxJobs || s.NumJobs == 0 && s.Given("numjobs"):
		return usage.Errorf("--numjobs %d is out of range; use 1 to %d", s.NumJobs, jobfile.MaxJobs)
	case s.NumJobs*int64(s.Depth) > MaxDepth:
		return usage.Errorf("--numjobs %d at --iodepth %d is more than the limit of %d requests in flight", s.NumJobs, s.Depth, MaxDepth)
	case !s.Words() && (s.BlockSize < device.SectorSize || s.BlockSize > MaxBlockSize || s.BlockSize%device.SectorSize != 0):
		return usage.Errorf("--bs %s is out of range; use a multiple of %d bytes, up to %s",
			units.ExactSize(s.BlockSize), device.SectorSize, units.ExactSize(MaxBlockSize))
	case !(s.ReadMix >= 0 && s.ReadMix <= 100):
		return usage.Errorf("--rwmixread %v is out of range; use a percentage from 0 to 100", s.ReadMix)
	case s.Given("rwmixread") && s.RW != RandRW && s.RW != ReadWrite:
		return usage.Errorf("--rwmixread does not apply to --rw %s; use --rw randrw or rw", s.RW)
	case s.Dist.Kind != Uniform && !s.random():
		return usage.Errorf("--dist does not apply to the sequential --rw %s; use --rw rand%[1]s", s.RW)
	}
	return usage.Wrap(s.Dist.check())
}

// KnownFootprint is FootprintBytes for a synthetic load, which uses all of that,
// and 0 for a trace, which may use any part.
func (s *Spec) KnownFootprint(size int64) int64 {
	if s.Trace != "" {
		return 0
	} else if s.Job != "" {
		return s.jobFootprint(size)
	}
	return s.FootprintBytes(size)
}

// FootprintBytes is how much of a drive of the given size the load can touch,
// from offset 0: whole blocks, or whole sectors for a trace or a job file.
func (s *Spec) FootprintBytes(size int64) int64 {
	unit := s.BlockSize
	if s.Trace != "" || s.Job != "" || unit <= 0 {
		unit = device.SectorSize
	}
	return min(s.Footprint.of(size), size) / unit * unit
}

// Open starts the load on a drive of the given size. It ends after Warmup and
// Limit requests, or where a trace does.
func (s *Spec) Open(size int64) (Source, error) { return s.open(size, false) }

// Loop is Open for a load with no end: Warmup and Limit are ignored, and a
// trace starts again whenever it ends. One that never writes is an error then.
func (s *Spec) Loop(size int64) (Source, error) { return s.open(size, true) }

// OpenEach is Open for each of NumJobs. The first is the load of one job alone.
func (s *Spec) OpenEach(size int64) (sources []Source, err error) {
	for job := *s; len(sources) < int(max(s.NumJobs, 1)); job.Seed += 1 << 32 {
		source, err := job.Open(size)
		if err != nil {
			return nil, err // Only a trace holds a file, and that has one job.
		}
		sources = append(sources, source)
	}
	return sources, nil
}

func (s *Spec) validateOn(size int64) error {
	err := s.Validate()
	if err == nil && s.Footprint.Bytes > size {
		err = usage.Errorf("--footprint %v is larger than the drive's %s", s.Footprint, units.ExactSize(size))
	}
	return err
}

func (s *Spec) open(size int64, loop bool) (Source, error) {
	if err := s.validateOn(size); err != nil {
		return nil, err
	}
	requests := int64(math.MaxInt64)
	if s.Limit() > 0 && !loop {
		requests = s.Warmup + s.Limit()
	}
	if s.Trace != "" {
		return s.openTrace(s.FootprintBytes(size), requests, loop)
	}
	blocks := s.FootprintBytes(size) / s.BlockSize
	if blocks < 1 {
		return nil, usage.Errorf("the footprint of %s holds no block of %s; lower --bs or raise --footprint",
			units.ExactSize(s.Footprint.of(size)), units.ExactSize(s.BlockSize))
	}
	return newGenerator(s, blocks, requests), nil
}

// Result describes the load, on a drive of the given size, for a Run. Its
// read mix is a percentage and its footprint a fraction of the drive.
func (s *Spec) Result(size int64) result.Load {
	l := result.Load{Trace: s.Trace, Job: s.Job, Seed: s.Seed, Footprint: cmp.Or(s.Footprint.Fraction, 1)}
	if s.Footprint.Bytes > 0 && size > 0 {
		l.Footprint = float64(s.Footprint.Bytes) / float64(size)
	}
	if s.Job != "" {
		return l
	}
	if l.NumJobs = int(s.NumJobs); !s.Timed() {
		l.Depth = s.Depth * max(l.NumJobs, 1)
	}
	l.TraceTimeUnit, l.TraceSpeed, l.TraceLoops = s.TraceTimeUnit, s.TraceSpeed, s.TraceLoops
	if s.Trace == "" {
		l.RW, l.BlockSize, l.ReadMix = s.RW, s.BlockSize, s.readPercent()
		if s.random() {
			l.Dist = s.Dist.String()
		}
	}
	return l
}
