package resultfile

import (
	"fmt"
	"io"
	"math"
	"strings"
	"unicode"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
)

// maxFigure bounds every figure of a run, so that products of them stay finite.
const maxFigure = 1e18

// Read gives the runs in the file at path, or in stdin if path is "-". The file
// holds runs, sweeps or fio's output, one after another. There is at least one
// run, and every error is a usage error that names the file.
func Read(path string, stdin io.Reader) ([]result.Run, error) {
	docs, err := Documents(path, stdin)
	if err != nil {
		return nil, err
	}
	return Runs(docs)
}

// HoldsRuns reports whether Runs takes the document.
func (d Document) HoldsRuns() bool {
	return d.Kind == result.KindSim || d.Kind == result.KindMeasure || d.Kind == result.KindSweep || d.Kind == KindFio
}

// Runs gives the runs of one file's documents.
func Runs(docs []Document) ([]result.Run, error) {
	var all []result.Run
	for i, doc := range docs {
		if i+1 < len(docs) && supersedes(docs[i+1], doc) {
			continue
		}
		runs, err := doc.runs()
		if err != nil {
			return nil, usage.Wrap(err)
		}
		for j := range runs {
			if err := sanitize(&runs[j]); err != nil {
				return nil, usage.Errorf("%s: %w", doc.Source, err)
			}
		}
		if all = append(all, runs...); len(all) > MaxDocuments {
			return nil, usage.Errorf("%s: more than the limit of %d runs; split the file", doc.Source, MaxDocuments)
		}
	}
	return all, nil
}

func (d Document) runs() ([]result.Run, error) {
	switch d.Kind {
	case KindFio:
		return fioRuns(d)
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
	return nil, fmt.Errorf("%s: %s is not a measurement; give the JSON of flashgauge measure, flashemu sim or fio", d.Source, what)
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
			field{side + "latency_us.mean", s.Latency.Mean}, field{side + "latency_us.p99", s.Latency.P99})
	}
	for _, f := range fields {
		if !(f.value >= 0 && f.value <= maxFigure) {
			return fmt.Errorf("%s = %g is impossible", f.key, f.value)
		}
	}
	for _, s := range []*string{&r.Target, &r.Load.RW, &r.Load.Dist, &r.Load.Trace} {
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

// Sequential reports whether a run's requests followed one another on the drive.
func Sequential(r result.Run) bool {
	return r.Load.RW != "" && r.Load.RW != result.RWCuckoo && !strings.HasPrefix(r.Load.RW, "rand")
}

// Pattern names a run's load without its depth, like "4 KiB randread".
func Pattern(r result.Run) string {
	var words []string
	if size := BlockSize(r); size > 0 {
		words = append(words, units.BlockSize(size))
	}
	switch {
	case r.Load.Trace != "":
		words = append(words, "trace "+r.Load.Trace)
	case r.Load.RW != "":
		words = append(words, r.Load.RW)
	default:
		words = append(words, "requests")
	}
	if r.Read.IOPS > 0 && r.Write.IOPS > 0 {
		words = append(words, fmt.Sprintf("(%.0f%% reads)", askedMix(r)))
	}
	if r.Load.Dist != "" && r.Load.Dist != "uniform" {
		words = append(words, r.Load.Dist)
	}
	return strings.Join(words, " ")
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
