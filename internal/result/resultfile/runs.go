package resultfile

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"unicode"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
)

// maxFigure bounds every figure of a run, so that products of them stay finite.
const maxFigure = 1e18

// Load gives the runs at paths, of which there is at least one, and the Files that
// they are from. Every error is a usage error that names the file.
func Load(paths []string, stdin io.Reader) ([]result.Run, *Files, error) {
	files, err := Open(paths, stdin, HoldsRuns)
	if err != nil {
		return nil, nil, err
	}
	runs, err := files.Runs()
	return runs, files, err
}

// HoldsRuns reports whether documents of a kind describe a load.
func HoldsRuns(kind string) bool {
	return kind == result.KindSim || kind == result.KindMeasure || kind == result.KindSweep || kind == KindFio
}

// Runs gives the runs of all documents. One from a folder or archive that has none,
// like that of a failed job, adds to the Warnings.
func (f *Files) Runs() ([]result.Run, error) {
	var all []result.Run
	var first error
	several := slices.ContainsFunc(f.Documents, func(d Document) bool { return d.File != f.Documents[0].File })
	for _, doc := range f.Documents {
		runs, err := doc.soundRuns()
		if err != nil && !doc.unnamed {
			return nil, usage.Wrap(err)
		} else if err != nil {
			f.Warnings, first = append(f.Warnings, leftOut(err)), cmp.Or(first, err)
		}
		for i := 0; several && i < len(runs); i++ {
			runs[i].Origin.File = doc.File
		}
		if all = append(all, runs...); len(all) > MaxDocuments {
			return nil, usage.Errorf("%s: more than the limit of %d runs; give fewer", doc.Source, MaxDocuments)
		}
	}
	if len(all) == 0 {
		return nil, usage.Wrap(first)
	}
	return all, nil
}

func (d Document) soundRuns() (sound []result.Run, err error) {
	runs, err := d.runs()
	if err != nil {
		return nil, err
	}
	for _, whole := range runs {
		if len(whole.Jobs) > maxFioJobs {
			return nil, fmt.Errorf("%s: a run has more than the limit of %d jobs", d.Source, maxFioJobs)
		}
		for _, run := range splitJobs(whole) {
			if err := sanitize(&run); err != nil {
				return nil, fmt.Errorf("%s: %w", d.Source, err)
			}
			for _, part := range splitBySize(run) {
				sound = append(sound, withLoadWarnings(part))
			}
		}
	}
	return sound, nil
}

// withLoadWarnings says how a run's load, be it fio's or simulated, is not what its
// pattern and size suggest.
func withLoadWarnings(r result.Run) result.Run {
	warn := func(applies bool, format string, args ...any) {
		if applies {
			r.Warnings = append(slices.Clip(r.Warnings), fmt.Sprintf(format, args...))
		}
	}
	r.Origin.Partial = r.Origin.Partial || r.Load.Synced
	warn(mixedSizes(r), "the requests had several sizes, and %s is only their mean", units.Size(BlockSize(r)))
	warn(r.Load.Synced, "the load waited for its writes to be durable (fsync, fdatasync or sync), so the drive may do more")
	warn(r.Load.SequentialPercent > 0, "%.3g%% of the requests followed the one before (percentage_random, or rw with :N)", r.Load.SequentialPercent)
	return r
}

// mixedSizes reports whether a run's BlockSize is only a mean.
func mixedSizes(r result.Run) bool {
	ios := r.Read.IOs + r.Write.IOs
	return r.Origin.MeanSize || r.Load.BlockSize == 0 && r.Cuckoo == nil && ios > 0 && (r.Read.Bytes+r.Write.Bytes)%ios != 0
}

// Plain reports whether a run had the whole drive, with a load that the flags of
// measure could give again.
func Plain(r result.Run) bool {
	return !r.Origin.Partial && !r.Origin.Verify && !mixedSizes(r) && r.Load.SequentialPercent == 0
}

// splitBySize makes two runs of one whose readers and writers used different sizes, as
// the mean of those is no block that was ever moved.
func splitBySize(r result.Run) []result.Run {
	if r.Load.BlockSize != 0 || r.Load.Trace != "" || r.Cuckoo != nil || r.Read.IOs == 0 || r.Write.IOs == 0 {
		return []result.Run{r}
	}
	reads, writes := r, r
	reads.Write, writes.Read = result.Side{}, result.Side{}
	if a, b := float64(BlockSize(reads)), float64(BlockSize(writes)); max(a, b) < 1.5*min(a, b) {
		return []result.Run{r}
	}
	runs := []result.Run{reads, writes}
	for i, op := range []string{"read", "write"} {
		runs[i].Load.Depth, runs[i].Load.RW = 0, ""
		if r.Load.RW != "" {
			runs[i].Load.RW = patternName(strings.HasPrefix(r.Load.RW, "rand"), op)
		}
	}
	runs[0].Load.Synced = false
	setBeside(runs, nil)
	return runs
}

func patternName(random bool, op string) string {
	if random {
		return "rand" + op
	}
	return op
}

// setBeside tells each of the runs that shared a drive about the others, and about
// loads that are no runs.
func setBeside(runs []result.Run, others []string) {
	var names []string
	for _, r := range runs {
		names = append(names, Pattern(r))
	}
	for i := range runs {
		if beside := slices.Concat(names[:i], names[i+1:], others); len(beside) > 0 {
			r := &runs[i]
			r.Origin.Beside, r.Origin.Partial = Few(beside), true
			r.Warnings = append(slices.Clip(r.Warnings), fmt.Sprintf("%s ran beside %s, so it had only a share of the drive", names[i], r.Origin.Beside))
		}
	}
}

func (d Document) runs() ([]result.Run, error) {
	switch d.Kind {
	case KindFio:
		runs, err := d.fio.runs()
		if err != nil {
			return nil, fmt.Errorf("%s: %s", d.Source, printable(err.Error()))
		}
		return runs, nil
	case KindFioLog:
		return nil, fmt.Errorf("%s is one of fio's logs%s", d.File, logAdvice)
	case result.KindSim, result.KindMeasure:
		var run result.Run
		err := d.Decode(&run, result.RunVersion)
		run.Kind = d.Kind
		return []result.Run{run}, err
	case result.KindSweep:
		var sweep result.Sweep
		if err := d.Decode(&sweep, result.SweepVersion); err != nil {
			return nil, err
		}
		if len(sweep.Runs) == 0 {
			return nil, fmt.Errorf("%s: the sweep has no runs", d.Source)
		}
		return sweep.Runs, nil
	}
	what := "this JSON"
	if d.Kind != "" {
		what = fmt.Sprintf("a result of kind %q", d.Kind)
	}
	return nil, fmt.Errorf("%s: %s is not a measurement; give a result of flashgauge measure, flashemu sim or fio", d.Source, what)
}

// sanitize refuses impossible figures, and makes a run's text safe for a terminal.
func sanitize(r *result.Run) error {
	if r.Version > result.RunVersion {
		return fmt.Errorf("a run has format version %d, and this flashgauge reads up to %d; use a newer flashgauge", r.Version, result.RunVersion)
	}
	type field struct {
		key   string
		value float64
	}
	fields := []field{{"seconds", r.Seconds}, {"load.bs", float64(r.Load.BlockSize)}, {"load.iodepth", float64(r.Load.Depth)}}
	for i, s := range []result.Side{r.Read, r.Write} {
		side := [...]string{"read.", "write."}[i]
		fields = append(fields, field{side + "iops", s.IOPS}, field{side + "ios", float64(s.IOs)},
			field{side + "bytes", float64(s.Bytes)}, field{side + "bytes_per_second", s.BytesPerSecond},
			field{side + "latency_us.mean", s.Latency.Mean}, field{side + "latency_us.p99", s.Latency.P99},
			field{side + "latency_us.p50", s.Latency.P50}, field{side + "latency_us.max", s.Latency.Max})
	}
	for _, f := range fields {
		if !(f.value >= 0 && f.value <= maxFigure) {
			return fmt.Errorf("%s = %g is impossible", f.key, f.value)
		}
	}
	for _, s := range []*string{&r.Target, &r.Load.RW, &r.Load.Dist, &r.Load.Trace, &r.Load.TraceVolume, &r.Load.TraceTimeUnit,
		&r.Origin.Job, &r.Origin.Engine, &r.Origin.Beside} {
		*s = printable(*s)
	}
	r.Load.RW = strings.ToLower(r.Load.RW)
	for i, w := range r.Warnings {
		r.Warnings[i] = printable(w)
	}
	return nil
}

func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s)
}

// IOPS is a run's reads and writes per second.
func IOPS(r result.Run) float64 { return r.Read.IOPS + r.Write.IOPS }

// BlockSize is a run's request size: the one asked for, or else the mean. It is
// 0 if the run does not tell.
func BlockSize(r result.Run) int64 {
	if ios := r.Read.IOs + r.Write.IOs; r.Load.BlockSize == 0 && ios > 0 {
		return (r.Read.Bytes + r.Write.Bytes + ios/2) / ios
	}
	return r.Load.BlockSize
}

// ReadShare is the fraction of a run's requests that were reads.
func ReadShare(r result.Run) float64 {
	if IOPS(r) == 0 {
		return 0
	}
	return r.Read.IOPS / IOPS(r)
}

// InFlight is the mean number of requests under way, by Little's law.
func InFlight(r result.Run) float64 {
	return (r.Read.IOPS*r.Read.Latency.Mean + r.Write.IOPS*r.Write.Latency.Mean) / 1e6
}

// Depth is the queue depth asked for, or else the one reached; 0 if unknown.
func Depth(r result.Run) int {
	if r.Load.Depth > 0 {
		return r.Load.Depth
	}
	return int(math.Round(min(InFlight(r), math.MaxInt32)))
}

// Sequential reports whether most of a run's requests followed one another on the drive.
func Sequential(r result.Run) bool {
	return r.Load.SequentialPercent > 50 || r.Load.RW != "" && r.Load.RW != result.RWCuckoo && !strings.HasPrefix(r.Load.RW, "rand")
}

// Pattern names a run's load without its depth, like "4 KiB randread".
func Pattern(r result.Run) string {
	var words []string
	if size := BlockSize(r); size > 0 {
		words = append(words, units.BlockSize(size))
		if mixedSizes(r) {
			words[0] = "mixed-size"
		}
	}
	switch {
	case r.Load.Trace != "":
		words = append(words, traceName(r.Load))
	case r.Load.RW != "":
		words = append(words, r.Load.RW)
	case r.Write.IOPS == 0 && r.Read.IOPS > 0:
		words = append(words, "reads")
	case r.Read.IOPS == 0 && r.Write.IOPS > 0:
		words = append(words, "writes")
	default:
		words = append(words, "requests")
	}
	if r.Read.IOPS > 0 && r.Write.IOPS > 0 {
		words = append(words, fmt.Sprintf("(%.0f%% reads)", askedMix(r)))
	}
	if r.Load.Dist != "" && r.Load.Dist != "uniform" {
		words = append(words, r.Load.Dist)
	}
	if r.Load.SequentialPercent > 0 {
		words = append(words, fmt.Sprintf("(%.3g%% sequential)", r.Load.SequentialPercent))
	}
	if r.Load.Synced {
		words = append(words, "(synced)")
	}
	if r.Origin.Verify {
		words = append(words, "(verify pass)")
	}
	if r.Origin.Beside != "" {
		words = append(words, "(beside "+r.Origin.Beside+")")
	}
	return strings.Join(words, " ")
}

// traceName has all that makes one trace give different loads.
func traceName(l result.Load) string {
	name := "trace " + l.Trace
	if l.TraceVolume != "" {
		name += " volume " + l.TraceVolume
	}
	if l.TraceTimeUnit != "" {
		name += " in " + l.TraceTimeUnit
	}
	if l.TraceSpeed != 0 && l.TraceSpeed != 1 {
		name += fmt.Sprintf(" at %g× speed", l.TraceSpeed)
	}
	return name
}

// askedMix is the percentage of reads: the requested one if the measured one is
// close to it, so that runs of one load have one name.
func askedMix(r result.Run) float64 {
	seen := 100 * ReadShare(r)
	if r.Read.IOPS > 0 && r.Write.IOPS > 0 && math.Abs(seen-r.Load.ReadMix) <= mixTolerance {
		return r.Load.ReadMix
	}
	return seen
}

// Describe names a run's load, like "4 KiB randread at depth 32".
func Describe(r result.Run) string {
	if Depth(r) == 0 {
		return Pattern(r)
	}
	return fmt.Sprintf("%s at depth %d", Pattern(r), Depth(r))
}
