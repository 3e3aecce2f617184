package main

import (
	"context"
	"fmt"
	"math"
	"slices"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/internal/sim/aging"
)

func init() {
	register(study{"levelling", "Wear levellers under four loads, beside Table 3 (Jiao, chapter 4)", levelling})
}

// The loads of Table 3, with its verdicts.
var levellingLoads = []struct {
	name, plot, paper string
	args              []string
}{
	{"Small footprint, uniform", "small-uniform", "effective", []string{"--footprint=5%"}},
	{"Small footprint, skewed", "small-skewed", "write amplified", []string{"--footprint=5%", "--dist=hotcold:0.9/0.1"}},
	{"Large footprint, uniform", "large-uniform", "negligible", nil},
	{"Large footprint, skewed", "large-skewed", "anomaly", []string{"--dist=hotcold:0.9/0.1"}},
}

// The paper's verdicts are qualitative. These are the bounds that we read them by.
const (
	// More wear than this, against no levelling, is write amplification.
	amplified = 1.10
	// A change in the greatest erase count within this share is negligible.
	negligible = 0.05
)

// levelled is a drive's wear at one moment.
type levelled struct {
	stats           ftl.Stats
	mean, deviation float64
	most            int64
}

func newLevelled(stats ftl.Stats) levelled {
	l, n := levelled{stats: stats}, float64(len(stats.EraseCounts))
	var squares float64
	for _, count := range stats.EraseCounts {
		l.mean, squares, l.most = l.mean+float64(count)/n, squares+float64(count*count)/n, max(l.most, count)
	}
	l.deviation = math.Sqrt(max(0, squares-l.mean*l.mean))
	return l
}

func (l levelled) verdict(without levelled) string {
	switch change := float64(l.most)/float64(without.most) - 1; {
	case change > negligible:
		return "anomaly"
	case l.mean > amplified*without.mean:
		return "write amplified"
	case change < -negligible:
		return "effective"
	}
	return "negligible"
}

var levellingPolicies = []string{"none", "obp:4,8", "obp:8,64", "dp:5", "dp:10", "pwl:50"}

func levelling(ctx context.Context, r *report) error {
	// The paper gives no endurance for these runs. 500 is that of its Table 1.
	size, endurance := units.GiB, 500
	if r.quick {
		size, endurance = 128*units.MiB, 30
	}
	var figures, verdicts [][]string
	for _, load := range levellingLoads {
		lives, common := make([][]ftl.Stats, len(levellingPolicies)), math.MaxInt
		for i, policy := range levellingPolicies {
			drive := profile.Choice{Profile: "tlc", Size: size, Set: []string{
				"ftl.overprovision=0.11", "ftl.allocation=fifo", "ftl.wear_leveling=" + policy, fmt.Sprint("wear.endurance=", endurance),
			}}
			var err error
			if lives[i], err = lifeStory(ctx, drive, load.args, r.seed); err != nil {
				return err
			}
			common = min(common, max(0, slices.IndexFunc(lives[i], func(s ftl.Stats) bool { return s.Retired > 0 })-1))
		}
		driveWrites := func(s ftl.Stats) string { return fmt.Sprintf("%.1f", float64(s.HostBytesWritten)/float64(size)) }
		without, plot := newLevelled(lives[0][common]), wearChart()
		plot.Title = load.name
		row := []string{load.name, driveWrites(without.stats), load.paper}
		for i, policy := range levellingPolicies {
			l := newLevelled(lives[i][common])
			if i > 0 {
				row = append(row, l.verdict(without))
			}
			by := l.stats.FlashBytes
			figures = append(figures, []string{load.name, policy,
				fmt.Sprintf("%.2f", float64(by.Host+by.GC+by.Levelling)/float64(by.Host)), fmt.Sprintf("%.2f", float64(by.Levelling)/float64(by.Host)),
				fmt.Sprintf("%.0f", l.mean), fmt.Sprintf("%.1f", l.deviation), fmt.Sprint(l.most), driveWrites(lives[i][len(lives[i])-1])})
			plot.Series = append(plot.Series, wearSeries(policy, l.stats.EraseCounts))
		}
		verdicts = append(verdicts, row)
		r.plot(load.plot, plot)
	}
	r.text("A steady drive of %s with the over-provisioning and policies of Table 2 and an endurance of %d, at --af 1. "+
		"The policies are compared after equal writes, just before the first of them retires a superblock.", units.Size(size), endurance)
	r.table(slices.Concat([]string{"Load", "Drive writes", "Table 3"}, levellingPolicies[1:]), verdicts)
	r.table([]string{"Load", "Levelling", "Write amplification", "of it levelling", "Mean erase count", "Deviation", "Greatest", "Life in drive writes"}, figures)
	return nil
}

// lifeStory ages a steady drive until it wears out, and gives its stats after
// each half of a drive write.
func lifeStory(ctx context.Context, drive profile.Choice, args []string, seed uint64) (story []ftl.Stats, err error) {
	p, err := profile.Load(drive)
	if err != nil {
		return nil, err
	}
	p.Drive.Seed = seed
	d, err := ftl.New(new(device.Queue), p.Drive, nil)
	if err != nil {
		return nil, err
	}
	request := aging.Request{Plan: aging.Plan{Goal: aging.Goal{Kind: aging.DriveWrites, Amount: 0.5}, Factor: 1}, LoadArgs: args}
	if err = request.Decode(); err == nil {
		err = d.Steady(ctx, nil)
	}
	for err == nil && !d.Stats().WornOut {
		_, err = aging.Run(ctx, d, request.Plan, aging.Hooks{})
		story = append(story, d.Stats())
	}
	return story, err
}
