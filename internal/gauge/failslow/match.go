package failslow

import (
	"cmp"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/measure"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// footprintTolerance is the ratio up to which two footprints count as alike.
const footprintTolerance = 1.25

// loadName describes everything, except the footprint, that two runs must share to
// be compared.
func loadName(run result.Run) string {
	if run.Load.Trace != "" {
		run.Load.Trace = filepath.Base(run.Load.Trace)
		run.Read, run.Write = result.Side{}, result.Side{} // Their mix depends on how far the trace got.
	}
	if c := run.Cuckoo; c != nil {
		return fmt.Sprintf("cuckoo table (%d buckets of %d items, %.2f full, %s placement, log of %d bytes, %g%% GETs, %s) at depth %d",
			c.Buckets, c.ItemsPerBucket, c.LoadFactor, c.Placement, c.LogBytes, run.Load.ReadMix, run.Load.Dist, run.Load.Depth)
	}
	if run.Load.RW == "randrw" && run.Load.ReadMix == 100 {
		run.Load.RW = "randread"
	}
	if run.Load.Depth == 0 { // The depth that was reached changes with the drive.
		return resultfile.Pattern(run)
	}
	return resultfile.Describe(run)
}

// clockName says what a run's times cover.
func clockName(run result.Run) string {
	switch {
	case run.Kind == result.KindSim:
		return "a simulation"
	case run.Emulator != nil && run.Emulator.Timing == "off":
		return "of an emulator with --timing off"
	}
	return "a measurement"
}

// A loadGroup is one load, with each subject's runs of it.
type loadGroup struct {
	load string
	runs [][]result.Run
}

// match finds the loads that every subject has, and says what it left out.
func match(subjects []Subject) (groups []loadGroup, warnings []string, err error) {
	if err := checkSlowdown(subjects); err != nil {
		return nil, nil, err
	}
	index := map[string]int{}
	loads := make([][]string, len(subjects))
	for i, s := range subjects {
		for _, run := range s.Runs {
			if err := usable(s.Name, run, subjects[0]); err != nil {
				return nil, nil, err
			}
			name := loadName(run)
			if _, ok := index[name]; !ok {
				index[name] = len(groups)
				groups = append(groups, loadGroup{name, make([][]result.Run, len(subjects))})
			}
			runs := &groups[index[name]].runs[i]
			if *runs = append(*runs, run); len(*runs) == 1 {
				loads[i] = append(loads[i], name)
			}
		}
	}
	var left []string
	groups = slices.DeleteFunc(groups, func(t loadGroup) bool {
		lacking := slices.ContainsFunc(t.runs, func(runs []result.Run) bool { return len(runs) == 0 })
		if lacking {
			left = append(left, t.load)
		}
		return lacking
	})
	if len(groups) == 0 {
		var has []string
		for i, s := range subjects {
			has = append(has, s.Name+" has "+shortList(loads[i]))
		}
		return nil, nil, usage.Errorf("the loads are not alike, so their speeds cannot be compared: %s", strings.Join(has, "; "))
	}
	if len(left) > 0 {
		warnings = append(warnings, "left out, as not all have it: "+shortList(left))
	}
	for _, t := range groups {
		if err := t.checkFootprints(subjects); err != nil {
			return nil, nil, err
		}
	}
	return groups, warnings, nil
}

func usable(name string, run result.Run, first Subject) error {
	switch {
	case resultfile.IOPS(run) == 0:
		return usage.Errorf("%s has a run with zero IOPS: no request completed", name)
	case run.Load.Depth == 0 && run.Load.Trace != "" && !(measure.MeanLatency(run) > 0):
		return usage.Errorf("%s has a trace at its own times with no latency to compare", name)
	case clockName(run) != clockName(first.Runs[0]):
		return usage.Errorf("%s is %s and %s is %s, so their speeds cannot be compared", name, clockName(run), first.Name, clockName(first.Runs[0]))
	}
	return nil
}

// checkSlowdown refuses to compare fio's wall-clock figures with ones that were
// scaled back by an emulator's --slowdown.
func checkSlowdown(subjects []Subject) error {
	having := func(is func(result.Run) bool) int {
		return slices.IndexFunc(subjects, func(s Subject) bool { return slices.ContainsFunc(s.Runs, is) })
	}
	fio := having(func(run result.Run) bool { return run.Kind == resultfile.KindFio })
	slowed := having(func(run result.Run) bool { return run.Emulator != nil && run.Emulator.Slowdown != 1 })
	if fio < 0 || slowed < 0 {
		return nil
	}
	return usage.Errorf("%s has an emulator's --slowdown taken out, and fio's %s does not say whether it had one; measure both with one program",
		subjects[slowed].Name, subjects[fio].Name)
}

// checkFootprints passes over fio's runs, which record none.
func (t loadGroup) checkFootprints(subjects []Subject) error {
	known := -1
	for i, runs := range t.runs {
		if runs[0].Load.Footprint <= 0 || runs[0].Cuckoo != nil {
			continue
		}
		if known < 0 {
			known = i
		}
		if a, b := t.runs[known][0].Load.Footprint, runs[0].Load.Footprint; math.Abs(math.Log(a/b)) > math.Log(footprintTolerance) {
			return usage.Errorf("the loads are not alike, so their speeds cannot be compared: %s covers %s of its drive and %s covers %s",
				subjects[known].Name, units.Percent(a), subjects[i].Name, units.Percent(b))
		}
	}
	return nil
}

func shortList(names []string) string {
	const most = 4
	if len(names) > most {
		names = append(names[:most:most], fmt.Sprintf("%d more", len(names)-most))
	}
	return cmp.Or(units.List(names), "no run")
}
