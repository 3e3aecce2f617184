package main

import (
	"context"
	"fmt"
	"slices"

	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/internal/report/chart"
	"flashemu/internal/sim/aging"
	"flashemu/internal/sim/aging/accuracy"
)

func init() {
	register(study{"fast-forward", "Accuracy of age above --af 1 (Jiao, chapter 3)", fastForward})
}

// speeds are the plans that are scored against --af 1.
var speeds = []struct {
	name string
	plan aging.Plan
}{
	{"AF 2", aging.Plan{Factor: 2}}, {"AF 8", aging.Plan{Factor: 8}}, {"auto", aging.Plan{Factor: aging.Auto}},
	{"grouped, AF 8", aging.Plan{Factor: 8, Grouped: true}},
}

// A scoring is one case's rows of the study's tables.
type scoring struct {
	sorted, byBlock, life []string
	wear                  chart.Lines
}

func fastForward(ctx context.Context, r *report) error {
	size, loads, policies, endurance := 512*units.MiB, accuracy.Loads, []string{"none", "pwl:50", "obp:4,8", "dp:5"}, 300
	if r.quick {
		size, loads, policies, endurance = 128*units.MiB, loads[:1], policies[:1], 30
	}
	var sorted, byBlock, life [][]string
	for _, load := range loads {
		for _, policy := range policies {
			drive := profile.Choice{Profile: "tlc", Size: size, Set: []string{"ftl.wear_leveling=" + policy, fmt.Sprint("wear.endurance=", endurance)}}
			s, err := score(ctx, accuracy.Case{Drive: drive, Load: load, Seed: r.seed})
			if err != nil {
				return err
			}
			name := []string{load.Name, policy}
			sorted, byBlock, life = append(sorted, slices.Concat(name, s.sorted)), append(byBlock, slices.Concat(name, s.byBlock)), append(life, slices.Concat(name, s.life))
			if load.Name == "5% footprint" && policy == "pwl:50" {
				s.wear.Title = "Wear at half of life: 5% footprint, pwl:50"
				r.plot("wear", s.wear)
			}
		}
	}
	header := []string{"Load", "Levelling"}
	for _, speed := range speeds {
		header = append(header, speed.name)
	}
	r.text("A filled tlc of %s. Each pair is at half of the drive's life in host writes, and at its end.", units.Size(size))
	r.heading("Accuracy of the sorted erase counts, %")
	r.table(slices.Concat(header, []string{"All at the mean"}), sorted)
	r.text("The paper: 91 to 97%% at AF 1.5, and 56 to 78%% at AF 4.")
	r.heading("Accuracy block by block, %")
	r.table(slices.Concat(header, []string{"AF 1, another seed"}), byBlock)
	r.heading("Error of the lifetime, %, and the factor reached")
	r.table(slices.Concat(header, []string{"Life in drive writes"}), life)
	return nil
}

// lifeAndHalf ages one drive until half, and another until it wears out.
func lifeAndHalf(ctx context.Context, c accuracy.Case, plan aging.Plan, half int64) (wear [2]ftl.Stats, factor float64, err error) {
	var outcome aging.Outcome
	plan.Goal = aging.Goal{Kind: aging.WornOut}
	if wear[1], outcome, err = c.Age(ctx, plan); err != nil {
		return wear, 0, err
	}
	if half == 0 {
		half = wear[1].HostBytesWritten / 2
	}
	plan.Goal = aging.Goal{Kind: aging.Written, Amount: float64(half)}
	wear[0], _, err = c.Age(ctx, plan)
	return wear, outcome.Factor(), err
}

func score(ctx context.Context, c accuracy.Case) (s scoring, err error) {
	truth, _, err := lifeAndHalf(ctx, c, aging.Plan{Factor: 1}, 0)
	if err != nil {
		return s, err
	}
	life := truth[1].HostBytesWritten
	compare := func(got [2]ftl.Stats) (sorted, byBlock, flat string) {
		half, end := accuracy.Compare(truth[0].EraseCounts, got[0].EraseCounts), accuracy.Compare(truth[1].EraseCounts, got[1].EraseCounts)
		pair := func(a, b float64) string { return fmt.Sprintf("%.1f, %.1f", 100*a, 100*b) }
		return pair(half.Sorted, end.Sorted), pair(half.ByBlock, end.ByBlock), pair(half.Flat, end.Flat)
	}
	s.wear = wearChart()
	s.wear.Series = append(s.wear.Series, wearSeries("AF 1", truth[0].EraseCounts))
	for _, speed := range speeds {
		got, factor, err := lifeAndHalf(ctx, c, speed.plan, life/2)
		if err != nil {
			return s, err
		}
		sorted, byBlock, _ := compare(got)
		s.sorted, s.byBlock = append(s.sorted, sorted), append(s.byBlock, byBlock)
		s.life = append(s.life, fmt.Sprintf("%+.1f (%.1f)", 100*(float64(got[1].HostBytesWritten)/float64(life)-1), factor))
		s.wear.Series = append(s.wear.Series, wearSeries(speed.name, got[0].EraseCounts))
	}
	c.Seed++
	other, _, err := lifeAndHalf(ctx, c, aging.Plan{Factor: 1}, life/2)
	if err != nil {
		return s, err
	}
	_, byBlock, flat := compare(other)
	s.sorted, s.byBlock = append(s.sorted, flat), append(s.byBlock, byBlock)
	s.life = append(s.life, fmt.Sprintf("%.1f", float64(life)/float64(c.Drive.Size)))
	return s, nil
}

func wearChart() chart.Lines {
	return chart.Lines{X: chart.Axis{Label: "erase count"}, Y: chart.Axis{Label: "superblocks up to it, %"}}
}

// wearSeries is the cumulative distribution of erase counts.
func wearSeries(name string, counts []int64) chart.Series {
	s := chart.Series{Name: name, Style: chart.Line}
	for i, n := range slices.Sorted(slices.Values(counts)) {
		s.Add(float64(n), 100*float64(i+1)/float64(len(counts)))
	}
	return s
}
