package load

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/workload/trace"
)

var patterns = []string{Read, Write, RandRead, RandWrite, RandRW, ReadWrite}

// traceFlags are those that say how to replay a trace.
var traceFlags = []string{"trace-format", "trace-volume", "trace-time-unit", "trace-speed", "trace-loops"}

// AddFlags adds the LOAD flags, but for those named in omit. With "trace" go all
// that refine it. What s holds now is their default.
func (s *Spec) AddFlags(to *pflag.FlagSet, omit ...string) {
	all := pflag.NewFlagSet("load", pflag.ContinueOnError)
	all.SortFlags = false
	all.Var(cmdline.Choice(&s.RW, patterns...), "rw", "pattern of the load")
	all.Var(cmdline.Flag(&s.BlockSize, "SIZE", s.parseBlockSize, units.ExactSize), "bs", "size of each request")
	all.Var(cmdline.Flag(&s.Depth, "N", parseDepth, strconv.Itoa), "iodepth",
		"requests kept in flight; without it, a trace runs at its own times")
	all.Var(cmdline.Flag(&s.ReadMix, "PERCENT", parseMix, formatNumber), "rwmixread", "share of reads in randrw and rw")
	all.Var(cmdline.Flag(&s.Dist, "DIST", ParseDist, Dist.String), "dist",
		"where random requests go: uniform (the default), zipf:THETA or hotcold:R/H")
	all.Var(cmdline.Flag(&s.Footprint, "PERCENT|SIZE", ParseFootprint, Footprint.String), "footprint",
		"part of the drive to use, from its start, like 30% or 8GiB")
	all.Var(cmdline.Count(&s.IOs), "ios", "requests to count; without it, a trace runs to its end")
	all.Var(cmdline.Count(&s.Warmup), "warmup", "requests to run first and not count")
	all.StringVar(&s.Trace, "trace", s.Trace, "replay the block trace in `FILE`, or - for standard input")
	s.AddTraceReadFlags(all)
	all.Var(cmdline.Flag(&s.TraceSpeed, "X", parseSpeed, formatNumber), "trace-speed", "replay the trace X times as fast")
	all.Var(cmdline.Count(&s.TraceLoops), "trace-loops", "replay the trace this many times")
	if slices.Contains(omit, "trace") {
		omit = slices.Concat(omit, traceFlags)
	}

	s.flags = pflag.NewFlagSet("load", pflag.ContinueOnError)
	all.VisitAll(func(f *pflag.Flag) {
		if !slices.Contains(omit, f.Name) {
			s.flags.AddFlag(f)
			to.AddFlag(f)
		}
	})
}

// AddTraceReadFlags adds the flags that say how to read a trace, and not how to replay it.
func (s *Spec) AddTraceReadFlags(to *pflag.FlagSet) {
	to.Var(cmdline.Flag(&s.TraceFormat, "FORMAT", parseFormat, strings.Clone), "trace-format",
		"the trace's format, where it cannot be detected: "+strings.Join(trace.Formats(), ", "))
	to.StringArrayVar(&s.TraceVolumes, "trace-volume", s.TraceVolumes, "take only this `VOLUME` of the trace (repeatable)")
	to.Var(cmdline.Choice(&s.TraceTimeUnit, "ns", "us", "ms", "s"), "trace-time-unit", "the unit of the trace's times, where it is not its format's")
}

// TraceOptions gives what those flags have set.
func (s *Spec) TraceOptions() trace.Options {
	unit := map[string]time.Duration{"ns": time.Nanosecond, "us": time.Microsecond, "ms": time.Millisecond, "s": time.Second}[s.TraceTimeUnit]
	return trace.Options{Format: s.TraceFormat, Volumes: s.TraceVolumes, Unit: unit, Stdin: s.Stdin}
}

// AddSimFlags adds all LOAD flags, and those that only a simulation takes.
func (s *Spec) AddSimFlags(to *pflag.FlagSet) {
	s.AddFlags(to)
	s.flags.SortFlags = false
	s.flags.Var(cmdline.Flag(&s.Runtime, "DURATION", parseRuntime, time.Duration.String), "runtime",
		"count for this long on the drive's clock; with --job, the runtime of every job")
	s.flags.Var(cmdline.Count(&s.NumJobs), "numjobs", "copies of a synthetic load that run side by side, each with its own --iodepth")
	s.flags.StringVar(&s.Job, "job", s.Job, "run the fio job `FILE`, or - for standard input")
	to.AddFlagSet(s.flags)
}

// Given reports whether the user gave the LOAD flag of this name, like "iodepth".
func (s *Spec) Given(name string) bool { return s.flags != nil && s.flags.Changed(name) }

// Args gives the LOAD flags that the user gave, as arguments that parse to the
// same load in another process.
func (s *Spec) Args() []string {
	var args []string
	if s.flags == nil {
		return nil
	}
	s.flags.VisitAll(func(f *pflag.Flag) {
		if !f.Changed {
			return
		}
		text := f.Value.String()
		switch f.Name {
		case "trace-volume":
			for _, volume := range s.TraceVolumes {
				args = append(args, "--trace-volume="+volume)
			}
			return
		case "rwmixread":
			text = formatNumber(s.ReadMix) + "%"
		case "dist":
			text = s.Dist.String()
		case "warmup":
			text = strconv.FormatInt(s.Warmup, 10)
		}
		args = append(args, "--"+f.Name+"="+text)
	})
	return args
}

// givenOr is Given, or otherwise for a Spec that was filled in by code and has no
// flags.
func (s *Spec) givenOr(name string, otherwise bool) bool {
	if s.flags == nil {
		return otherwise
	}
	return s.Given(name)
}

func formatNumber(f float64) string { return strconv.FormatFloat(f, 'g', 12, 64) }

func parseFormat(text string) (string, error) { return units.ParseChoice(text, trace.Formats()...) }

// parseRuntime takes a bare number for seconds, as fio does.
func parseRuntime(text string) (time.Duration, error) {
	if d, err := units.ParseDuration(text + "s"); err == nil && !strings.ContainsFunc(text, unicode.IsLetter) {
		return d, nil
	}
	return units.ParseDuration(text)
}

func parseSpeed(text string) (float64, error) {
	speed, err := units.ParseFraction(strings.TrimRight(text, "xX×"))
	if err != nil || speed < 1/maxSpeed || speed > maxSpeed {
		return 0, fmt.Errorf("%q is not a speed from %g to %g; 2 is twice as fast, and 0.5 half", text, 1/maxSpeed, maxSpeed)
	}
	return speed, nil
}

func parseDepth(text string) (int, error) {
	n, err := units.ParseCount(text)
	if err == nil && (n < 1 || n > MaxDepth) {
		err = fmt.Errorf("%s is out of range; use 1 to %d", text, MaxDepth)
	}
	return int(n), err
}

func parseMix(text string) (float64, error) {
	number, marked := strings.CutSuffix(strings.TrimSpace(text), "%")
	percent, err := strconv.ParseFloat(number, 64)
	switch {
	case err != nil || !(percent >= 0 && percent <= 100):
		return 0, fmt.Errorf("%q is not a percentage from 0 to 100", text)
	case !marked && percent > 0 && percent < 1:
		return 0, fmt.Errorf("%s is ambiguous; write %s%% or %[1]s%%", number, formatNumber(percent*100))
	}
	return percent, nil
}

// A Footprint is the LBA range that a load uses, from offset 0: a Fraction of the
// drive, or so many Bytes. The zero value is the whole drive.
type Footprint struct {
	Fraction float64
	Bytes    int64
}

// ParseFootprint reads 30%, 0.3 or a size like 8GiB.
func ParseFootprint(text string) (Footprint, error) {
	fraction, err := units.ParseFraction(text)
	if err == nil && fraction > 0 && fraction <= 1 {
		return Footprint{Fraction: fraction}, nil
	}
	// A bare 30 is a percentage that lacks its sign, and no request fits in it.
	if bytes, err := units.ParseSize(text); err == nil && bytes >= 512 {
		return Footprint{Bytes: bytes}, nil
	}
	return Footprint{}, fmt.Errorf("%q is not a footprint; write a share up to 100%%, like 30%%, or a size, like 8GiB", text)
}

// String gives the form that ParseFootprint reads.
func (f Footprint) String() string {
	switch {
	case f.Bytes > 0:
		return units.ExactSize(f.Bytes)
	case f.Fraction > 0:
		return formatNumber(f.Fraction*100) + "%"
	}
	return "100%"
}

func (f Footprint) of(size int64) int64 {
	switch {
	case f.Bytes > 0:
		return f.Bytes
	case f.Fraction > 0 && f.Fraction < 1:
		return int64(math.Round(f.Fraction * float64(size)))
	}
	return size
}
