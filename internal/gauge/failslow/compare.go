// Package failslow finds a drive that still works but has become slow. A
// [Subject] is a drive's runs. [Compare] compares each with a baseline or its
// peers, and gives a [Result] with a verdict for every load.
package failslow

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/measure"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "failslow"
	Version = 1
)

// The verdicts of a Comparison.
const (
	OK   = "ok"
	Slow = "slow"
	// Unsure is a loss past the tolerance that noise, or the host, could explain.
	Unsure = "unsure"
)

// A Subject is the runs of one drive at one time.
type Subject struct {
	Name string
	Runs []result.Run
}

// Rules say how slow is slow.
type Rules struct {
	// Tolerance is the fraction of its IOPS that a drive may lose, and
	// TailFactor is how many times its p99 may grow.
	Tolerance  float64 `json:"tolerance"`
	TailFactor float64 `json:"tail_factor"`
	// Confidence is the least probability that noise alone gets no drive flagged.
	Confidence float64 `json:"confidence"`
}

// DefaultRules leaves room for the drift between two runs on one host, which
// the noise within a run does not show.
func DefaultRules() Rules { return Rules{Tolerance: 0.15, TailFactor: 3, Confidence: 0.99} }

// A Result names the slow drives, and holds the evidence.
type Result struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Rules
	Slow        []string     `json:"slow"`
	Comparisons []Comparison `json:"comparisons,omitempty"`
	// Aging is there instead when a profile was aged in steps.
	Aging    *Aging   `json:"aging,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// A Comparison is one subject against its reference under one load.
type Comparison struct {
	Name          string  `json:"name"`
	Reference     string  `json:"reference"`
	Load          string  `json:"load"`
	IOPS          float64 `json:"iops"`
	ReferenceIOPS float64 `json:"reference_iops"`
	// Speed is the ratio of IOPS, or for a trace at its own times the inverse
	// ratio of latency. Tail is that of p99, where both runs have samples.
	Speed   Ratio  `json:"speed"`
	Tail    *Ratio `json:"tail,omitempty"`
	Verdict string `json:"verdict"`
	Reason  string `json:"reason,omitempty"`
}

// Compare tests each subject against the first, if that is a baseline, and otherwise
// against the median of them all.
func Compare(subjects []Subject, baseline bool, rules Rules) (Result, error) {
	if len(subjects) < 2 {
		return Result{}, usage.Errorf("one drive has nothing to be compared with; give its peers, or --baseline with an earlier measurement")
	}
	groups, warnings, err := match(subjects)
	if err != nil {
		return Result{}, err
	}
	r := Result{Kind: Kind, Version: Version, Rules: rules, Slow: []string{}, Warnings: append(warnings, subjectWarnings(subjects)...)}
	// Every comparison makes two tests, which share the risk (Bonferroni).
	risk := (1 - rules.Confidence) / float64(2*len(groups)*(len(subjects)-1))
	for _, t := range groups {
		reference := 0
		if !baseline {
			reference = t.median()
		}
		for i, s := range subjects {
			if i == reference {
				continue
			}
			c := rules.judge(t.runs[i], t.runs[reference], risk)
			c.Name, c.Reference, c.Load = s.Name, subjects[reference].Name, t.load
			r.Comparisons = append(r.Comparisons, c)
			if c.Verdict == Slow && !slices.Contains(r.Slow, s.Name) {
				r.Slow = append(r.Slow, s.Name)
			}
		}
	}
	return r, nil
}

// median picks the faster of two middle subjects, so that half may be slow.
func (t loadGroup) median() int {
	order, speeds := make([]int, len(t.runs)), make([]float64, len(t.runs))
	for i, runs := range t.runs {
		order[i], speeds[i] = i, pooled(runs, speed).log
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(speeds[b], speeds[a]) })
	return order[(len(order)-1)/2]
}

// subjectWarnings says what weakens a comparison of these subjects.
func subjectWarnings(subjects []Subject) (warnings []string) {
	first := subjects[0].Runs[0]
	for _, s := range subjects {
		run := s.Runs[0]
		if len(s.Runs) < minRepeats && speed(run).dof == 0 {
			warnings = append(warnings, s.Name+" has too few samples to show its noise, so only the tolerance allows for that")
		}
		if run.Kind != first.Kind {
			warnings = append(warnings, fmt.Sprintf("%s and %s come from different programs, whose own costs differ", subjects[0].Name, s.Name))
		}
		for _, warning := range measure.Warnings(s.Runs) {
			warnings = append(warnings, s.Name+": "+warning)
		}
	}
	return warnings
}

func mean(runs []result.Run, of func(result.Run) float64) (sum float64) {
	for _, run := range runs {
		sum += of(run)
	}
	return sum / float64(len(runs))
}

func (rules Rules) judge(runs, reference []result.Run, risk float64) Comparison {
	c := Comparison{
		IOPS: mean(runs, resultfile.IOPS), ReferenceIOPS: mean(reference, resultfile.IOPS),
		Speed: divide(pooled(runs, speed), pooled(reference, speed), risk), Verdict: OK,
	}
	hasTail := func(run result.Run) bool { return tail(run).dof > 0 }
	if all(runs, hasTail) && all(reference, hasTail) {
		c.Tail = new(divide(pooled(runs, tail), pooled(reference, tail), risk))
	}
	floor := 1 - rules.Tolerance
	lost := units.Percent(1 - c.Speed.Value)
	switch {
	case c.Speed.High < floor:
		c.Verdict, c.Reason = Slow, "it is "+lost+" slower"
	case c.Tail != nil && c.Tail.Low > rules.TailFactor:
		c.Verdict, c.Reason = Slow, fmt.Sprintf("its p99 latency is %s times as long", units.Number(c.Tail.Value))
	case c.Speed.Value < floor:
		c.Verdict, c.Reason = Unsure, "it is "+lost+" slower, but noise could explain that; measure for longer"
	}
	inside := func(run result.Run) bool {
		return run.Emulator != nil && run.Emulator.Inside != nil && run.Emulator.Inside.ModelledUS > 0
	}
	switch {
	case all(runs, inside) && all(reference, inside):
		c.correctByModel(runs, reference, floor)
	case c.Verdict == Slow && !all(runs, func(run result.Run) bool { return run.Limit != result.LimitClient }):
		c.Verdict, c.Reason = Unsure, c.Reason+", but the measuring program itself was the limit; measure on a quieter host"
	}
	return c
}

func all(runs []result.Run, is func(result.Run) bool) bool {
	return !slices.ContainsFunc(runs, func(run result.Run) bool { return !is(run) })
}

// correctByModel corrects a verdict with the two emulators' modelled latency and
// read retries, as a busy host can both fake a slow drive and hide one.
func (c *Comparison) correctByModel(runs, reference []result.Run, floor float64) {
	modelled := func(run result.Run) float64 { return run.Emulator.Inside.ModelledUS }
	senses := func(run result.Run) float64 { return 1 + run.Emulator.Inside.RetriesPerRead }
	now, then := mean(runs, modelled), mean(reference, modelled)
	retrying := now*floor > then && mean(runs, senses)*floor > mean(reference, senses)
	// own is the speed that the drive would have on the reference's host. The
	// modelled latency alone would not do: it grows with the load that arrives.
	measured := mean(reference, measure.MeanLatency)
	own := measured / (measured + max(now-then, 0))
	// Garbage collection makes noise of the drive's own, but only under writes.
	steady := all(runs, func(run result.Run) bool { return run.Write.IOs == 0 })
	// A longer tail may leave the mean within the tolerance.
	tailOnly := c.Verdict == Slow && c.Speed.High >= floor && own < math.Sqrt(floor)
	switch {
	case c.Verdict != Slow && retrying, c.Verdict == Unsure && own < floor && steady:
		c.Verdict, c.Reason = Slow, fmt.Sprintf("its flash takes %s times as long", units.Number(now/then))
	case c.Verdict == OK, retrying, own < floor, tailOnly:
	case now*floor <= then:
		c.Verdict, c.Reason = OK, "the emulated flash is as fast as the reference's; the time was lost in the host"
	default:
		c.Verdict, c.Reason = Unsure, "it is slower, but the host could explain that; serve with a greater --slowdown"
	}
	if retrying {
		c.Reason += fmt.Sprintf(", with %s retries a read against %s", units.Number(mean(runs, senses)-1), units.Number(mean(reference, senses)-1))
	}
}
