package main

import (
	"context"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/report/chart"
	"flashemu/internal/sim/aging"
	"flashemu/internal/workload/load"
)

func init() {
	register(study{"cvss", "fixed against variant capacity (Jiao, chapters 4 and 5)", cvssStudy})
}

const variantCapacity = "ftl.capacity=variant"

// cvssScale is the drive that stands in for the paper's.
type cvssScale struct {
	size int64
	set  []string
	// step is the drive writes between samples.
	step float64
}

func (s cvssScale) drive(set ...string) profile.Choice {
	return profile.Choice{Size: s.size, Set: slices.Concat(set, s.set)}
}

func cvssStudy(ctx context.Context, r *report) error {
	scale := cvssScale{size: 512 * units.MiB, step: 4}
	if r.quick {
		scale = cvssScale{4 * units.MiB, []string{"geometry.channels=1", "geometry.dies_per_channel=2", "wear.endurance=24"}, 4}
	}
	r.text("The drive is `tlc` at %s. Bytes written are in multiples of that size, and every write is simulated.", units.Size(scale.size))
	for _, part := range []func(context.Context, *report, cvssScale) error{cvssFio, cvssDesigns} {
		if err := part(ctx, r, scale); err != nil {
			return err
		}
	}
	return shrinkStudy(ctx, r)
}

// A cvssCase is one of the paper's four fio loads, on both kinds of drive.
type cvssCase struct {
	name           string
	spec           load.Spec
	fixed, variant life
}

func cvssFio(ctx context.Context, r *report, scale cvssScale) (err error) {
	var cases []cvssCase
	// The paper gives no exponent; YCSB's is assumed.
	for _, dist := range []load.Dist{{Kind: load.Zipf, Theta: 0.99}, {}} {
		for _, full := range []float64{0.3, 0.7} {
			c := cvssCase{name: fmt.Sprintf("%v, %.0f%% full", dist, 100*full), spec: load.Default()}
			c.spec.RW, c.spec.BlockSize, c.spec.Dist, c.spec.Footprint.Fraction, c.spec.Seed = load.RandRW, 16*units.KiB, dist, full, r.seed
			if c.fixed, err = liveOut(ctx, scale.drive(), c.spec, scale.step, false); err != nil {
				return err
			}
			if c.variant, err = liveOut(ctx, scale.drive(variantCapacity), c.spec, scale.step, false); err != nil {
				return err
			}
			cases = append(cases, c)
		}
	}
	r.heading("Read throughput over a drive's life (Figures 37, 38 and 42)")
	r.text("Random 16 KiB requests at depth 1, half of them reads. Fixed has `pwl:50` and greedy collection. " +
		"The gain compares the two after the same bytes written. Throughput is taken against the fixed drive's after two drive writes.")
	var gains, lives [][]string
	for _, c := range cases {
		least, most := c.gains()
		gains = append(gains, []string{c.name, fmt.Sprintf("%+.0f%%", 100*most), fmt.Sprintf("%+.0f%%", 100*least),
			fmt.Sprintf("%.2f, %.2f", c.fixed.meanRetries(), c.variant.meanRetries()),
			c.amplifications()})
		lives = append(lives, c.lifetimes(c.name, c.variant))
	}
	r.table([]string{"Load", "Greatest gain", "Least gain", "Retries a page: fixed, variant", "Write amplification: fixed, variant"}, gains)
	r.text("The paper: up to +72%% with Zipf; +60%% and +70%% with uniform at 30%% and 70%% full.")
	r.text("Drive writes until read throughput stays below a share of the first, as fixed → variant:")
	header := []string{"Load", "0.8", "0.6", "0.4", "Worn out"}
	r.table(header, lives)
	r.text("The paper, at 0.8: 2.8× with Zipf and 3.7× with uniform at 30%% full, and 2.2× on average at 70%%.")
	for i, c := range cases {
		c.plot(r, i)
	}
	if err := cvssThresholds(ctx, r, scale, cases[0], header); err != nil {
		return err
	}
	return cvssCauses(ctx, r, scale, cases[0])
}

// cvssCauses changes one thing at a time in which the paper's setup may differ.
func cvssCauses(ctx context.Context, r *report, scale cvssScale, base cvssCase) (err error) {
	r.heading("What the gap to the paper depends on")
	r.text("The load is %s.", base.name)
	steep := []string{"ecc.retry_cap=100", "ecc.max_retries=30"}
	var rows [][]string
	for _, change := range []struct {
		name           string
		fixed, variant []string
		stale          bool
	}{
		{name: "none"},
		{name: "a retry mends at most 100 bits, on both", fixed: steep, variant: steep},
		{name: "variant keeps 16 more superblocks free", variant: []string{"ftl.gc_headroom=16"}},
		{name: "variant collects greedily", variant: []string{"ftl.gc=greedy"}},
		{name: "fixed has no wear levelling", fixed: []string{"ftl.wear_leveling=none"}},
		{name: "fixed is full of stale data that was never trimmed", stale: true},
	} {
		c := base
		if change.fixed != nil || change.stale {
			c.fixed, err = liveOut(ctx, scale.drive(change.fixed...), c.spec, scale.step, change.stale)
		}
		if err == nil && change.variant != nil {
			c.variant, err = liveOut(ctx, scale.drive(append(change.variant, variantCapacity)...), c.spec, scale.step, false)
		}
		if err != nil {
			return err
		}
		_, most := c.gains()
		lives := c.lifetimes(change.name, c.variant)
		rows = append(rows, []string{change.name, fmt.Sprintf("%+.0f%%", 100*most), lives[1], lives[4], c.amplifications()})
	}
	r.table([]string{"Change", "Greatest gain", "Until 0.8", "Until worn out", "Write amplification: fixed, variant"}, rows)
	return nil
}

func (c cvssCase) amplifications() string {
	return fmt.Sprintf("%.2f, %.2f", c.fixed.end().amplification, c.variant.end().amplification)
}

// gains is the least and the greatest gain in read throughput at equal age.
func (c cvssCase) gains() (least, most float64) {
	least, most = math.Inf(1), math.Inf(-1)
	for i := range min(len(c.fixed), len(c.variant)) - 1 {
		gain := c.variant[i].readRate/c.fixed[i].readRate - 1
		least, most = min(least, gain), max(most, gain)
	}
	return least, most
}

func (c cvssCase) lifetimes(name string, variant life) []string {
	row := []string{name}
	for _, share := range []float64{0.8, 0.6, 0.4, 0} {
		rate := share * c.fixed[0].readRate
		was, is := c.fixed.until(rate), variant.until(rate)
		row = append(row, fmt.Sprintf("%.0f → %.0f (%.2f×)", was, is, is/was))
	}
	return row
}

func (c cvssCase) plot(r *report, number int) {
	for _, y := range []struct {
		name, label string
		of          func(lifeSample) float64
	}{
		{"throughput", "read MiB/s", func(s lifeSample) float64 { return s.readRate / float64(units.MiB) }},
		{"retries", "retries for each page read", func(s lifeSample) float64 { return s.retries }},
		{"capacity", "capacity, % of size", func(s lifeSample) float64 { return 100 * s.capacity }},
	} {
		lines := chart.Lines{Title: c.name, X: chart.Axis{Label: "drive writes"}, Y: chart.Axis{Label: y.label}}
		for i, l := range []life{c.fixed, c.variant} {
			series := chart.Series{Name: []string{"fixed", "variant"}[i], Style: chart.Line}
			if y.name != "capacity" {
				l = l[:len(l)-1]
			}
			for _, s := range l {
				series.Add(s.written, y.of(s))
			}
			lines.Series = append(lines.Series, series)
		}
		if i := slices.IndexFunc(c.variant, func(s lifeSample) bool { return s.degraded }); i >= 0 {
			lines.Marks = []chart.Mark{{Name: "degraded", X: c.variant[i].written}}
		}
		r.plot(fmt.Sprintf("%s-%d", y.name, number+1), lines)
	}
}

func cvssThresholds(ctx context.Context, r *report, scale cvssScale, c cvssCase, header []string) error {
	r.heading("The retirement threshold (Figure 44)")
	r.text("The load is %s, which stands in for YCSB.", c.name)
	var rows [][]string
	for _, set := range []string{"cvss.retire_rber=4%", "cvss.retire_rber=6%", "cvss.retry_limit=2"} {
		l, err := liveOut(ctx, scale.drive(variantCapacity, set), c.spec, scale.step, false)
		if err != nil {
			return err
		}
		rows = append(rows, append(c.lifetimes("`"+set+"`", l), fmt.Sprintf("%.2f", l.meanRetries())))
	}
	r.table(slices.Concat([]string{"Variant"}, header[1:], []string{"Retries a page"}), rows)
	r.text("The paper, until worn out: 2.68× at 4%% and 3.27× at 6%%.")
	return nil
}

// cvssDesigns is chapter 4's comparison, in which a variant drive keeps greedy
// collection and retires blocks at their endurance.
func cvssDesigns(ctx context.Context, r *report, scale cvssScale) error {
	r.heading("Fix and Var, with and without wear levelling (Figure 22)")
	if !r.quick {
		scale.size, scale.set = 128*units.MiB, []string{"wear.endurance=500", "geometry.channels=2"}
	}
	r.text("Drive writes until worn out (and write amplification), from a full drive of %s in steady state. "+
		"The loads stand in for the paper's traces: 4 KiB random writes, 65%% of them to 35%% of the footprint.", units.Size(scale.size))
	footprints := []float64{0.05, 0.35, 1}
	bars := chart.Bars{Title: "Lifetime", Value: chart.Axis{Label: "drive writes"}, Horizontal: true}
	header := []string{"Design"}
	for _, f := range footprints {
		name := fmt.Sprintf("%.0f%% footprint", 100*f)
		header, bars.Series = append(header, name), append(bars.Series, chart.BarSeries{Name: name})
	}
	var rows [][]string
	for _, design := range cvssDesignList() {
		row := []string{design[0]}
		for i, f := range footprints {
			writes, amplification, err := wearOutFull(ctx, scale.drive(design[1:]...), f, r.seed)
			if err != nil {
				return err
			}
			bars.Series[i].Values, row = append(bars.Series[i].Values, writes), append(row, fmt.Sprintf("%.0f (%.1f)", writes, amplification))
		}
		bars.Categories, rows = append(bars.Categories, design[0]), append(rows, row)
	}
	r.table(header, rows)
	r.text("The paper: Var_NoWL outlasts Fix_PWL by up to 2.94× with a small footprint, and is within 4%% of the best fixed design with a large one.")
	r.plot("designs", bars)
	return nil
}

// cvssDesignList gives each design's name, followed by its settings.
func cvssDesignList() (designs [][]string) {
	for _, capacity := range [][]string{{"Fix"}, {"Var", variantCapacity, "ftl.gc=greedy", "ftl.allocation=youngest", "cvss.retire_rber=1"}} {
		for _, leveller := range [][2]string{{"NoWL", "none"}, {"OBP", "obp:4,8"}, {"DP", "dp:5"}, {"PWL", "pwl:50"}} {
			designs = append(designs, append([]string{capacity[0] + "_" + leveller[0], "ftl.wear_leveling=" + leveller[1]}, capacity[1:]...))
		}
	}
	return append(designs, []string{"CV-SSD, retiring at endurance", variantCapacity, "cvss.retire_rber=1"})
}

// wearOutFull gives the drive writes that wear out a drive in steady state.
func wearOutFull(ctx context.Context, drive profile.Choice, footprint float64, seed uint64) (writes, amplification float64, err error) {
	s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{Drive: drive, Seed: &seed})
	if err != nil {
		return 0, 0, err
	}
	defer s.Image.Abandon()
	plan := aging.Plan{Goal: aging.Goal{Kind: aging.WornOut}, Factor: 1, Load: aging.DefaultLoad()}
	plan.Load.Footprint.Fraction, plan.Load.Dist = footprint, load.Dist{Kind: load.HotCold, Requests: 0.65, Space: 0.35}
	d := s.Drives[0].Drive
	if err = d.Steady(ctx, nil); err == nil {
		_, err = aging.Run(ctx, d, plan, aging.Hooks{})
	}
	stat := s.Stat(false)
	return float64(stat.HostBytesWritten) / float64(stat.SizeBytes), stat.WriteAmplification, err
}
