package gaugecmd

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/gauge/measure"
	"flashemu/internal/gauge/target"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// failslowDepth is deep enough to load a drive, and is what SATA can queue.
const failslowDepth = 32

var loadFlagNames = []string{"rw", "bs", "iodepth", "rwmixread", "dist", "footprint", "ios", "warmup", "seed"}

func failslowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "failslow [RESULT|URI|DEVICE]...",
		Short: "Find a drive that has become slower than it was, or than its peers",
		Long: `Find a drive that has become slower than it was, or than its peers.

Each argument is a drive: a file, folder or archive of results from flashgauge
measure, flashemu sim or fio, or a URI or block device to measure now. With
--baseline each is held against that earlier result, and otherwise against the
median of them all. Only like loads are compared. A drive is flagged when it has
lost more than the tolerance by a margin that the noise of the runs cannot explain.

Exit status: 0 if no drive is flagged, 1 if one is, 2 for wrong input.

With --profile it instead ages a new emulated drive in steps, and reports its
throughput, p99, retries and break-even against the bytes written. That is a
study and not a check, so its exit status is 0.`,
		Example: `  flashgauge failslow --baseline new.json today.json
  flashgauge failslow --baseline new.json /dev/nvme0n1
  flashgauge failslow /dev/nvme0n1 /dev/nvme1n1 /dev/nvme2n1
  flashgauge failslow --profile tlc --size 1GiB`,
	}
	s := &subjectFlags{planFlags: newPlanFlags(cmd, "trace")}
	cmd.Flags().Lookup("iodepth").DefValue = fmt.Sprint(failslowDepth)
	rules := failslow.DefaultRules()
	f := cmd.Flags()
	f.StringArrayVar(&s.baseline, "baseline", nil, "compare with the earlier results in `FILE`, or a folder; a URI or device is given their loads (repeatable)")
	f.Var(percentFlag(&rules.Tolerance), "tolerance", "the share of its IOPS that a drive may lose")
	f.Var(rangeFlag(&rules.TailFactor, 1, 1e6), "tail-factor", "how many times its p99 latency may grow")
	f.Var(rangeFlag(&rules.Confidence, 0.5, 0.999999), "confidence", "how sure to be that noise is not the cause")
	steps := newStepFlags(s.planFlags)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if f.Changed("profile") {
			return steps.run(cmd, args, rules)
		}
		if err := refuseGiven(cmd, "without --profile", stepFlagNames...); err != nil {
			return err
		}
		subjects, err := s.gather(args)
		if err != nil {
			return err
		}
		r, err := failslow.Compare(subjects, len(s.baseline) > 0, rules)
		if err == nil {
			err = printFailslow(cmd, r)
		}
		if err == nil && len(r.Slow) > 0 {
			err = fmt.Errorf("slow: %s", units.List(r.Slow))
		}
		return err
	}
	return cmd
}

func printFailslow(cmd *cobra.Command, r failslow.Result) error {
	log := cmdline.Log(cmd)
	for _, warning := range r.Warnings {
		log.Warn().Msg(warning)
	}
	return cmdline.Print(cmd, r, r.Write)
}

// subjectFlags say where the drives to compare come from.
type subjectFlags struct {
	*planFlags
	baseline []string
}

// isLive reports whether name is a drive to measure now, and not a result file.
func isLive(name string) bool {
	info, err := os.Stat(name)
	return target.IsURI(name) || err == nil && (info.Mode().Type() == os.ModeDevice || info.Mode().Type() == os.ModeSocket)
}

// gather reads every file before it measures any drive.
func (s *subjectFlags) gather(names []string) ([]failslow.Subject, error) {
	if len(s.baseline) > 0 {
		if slices.Contains(s.baseline, "") || slices.ContainsFunc(s.baseline, isLive) {
			return nil, usage.Errorf("--baseline takes a file of results; write one with flashgauge measure --json")
		}
		names = slices.Concat([]string{resultfile.Few(s.baseline)}, names)
	}
	if len(names) < 2 {
		return nil, usage.Errorf("there is nothing to compare; give two drives or more, one and --baseline, or --profile")
	}
	subjects := make([]failslow.Subject, len(names))
	for i, name := range names {
		if isLive(name) {
			continue
		}
		paths := []string{name}
		if i == 0 && len(s.baseline) > 0 {
			paths = s.baseline
		}
		runs, err := loadRuns(s.cmd, paths)
		if err != nil {
			return nil, err
		}
		subjects[i] = failslow.Subject{Name: name, Runs: runs}
	}
	if !slices.ContainsFunc(names, isLive) {
		return subjects, refuseGiven(s.cmd, "to files of results", slices.Concat(loadFlagNames, planFlagNames)...)
	}
	plans, err := s.plans(subjects)
	for i := 0; i < len(names) && err == nil; i++ {
		if isLive(names[i]) {
			subjects[i], err = s.measure(names[i], plans)
		}
	}
	return subjects, err
}

// plans gives the loads of the first file among subjects, or else of the flags.
func (s *subjectFlags) plans(subjects []failslow.Subject) ([]measure.Plan, error) {
	live := slices.DeleteFunc(slices.Clone(subjects), func(s failslow.Subject) bool { return s.Runs != nil })
	if len(live) > 1 {
		if err := refuseGiven(s.cmd, "to several drives", "control"); err != nil {
			return nil, err
		}
	}
	i := slices.IndexFunc(subjects, func(s failslow.Subject) bool { return s.Runs != nil })
	if i < 0 {
		s.plan.Depths = orElse(s.plan.Depths, failslowDepth)
		err := s.resolve()
		return []measure.Plan{s.plan}, err
	}
	if err := refuseGiven(s.cmd, "here, as the load is that of "+subjects[i].Name, loadFlagNames...); err != nil {
		return nil, err
	}
	plans, writes, err := failslow.Plans(subjects[i], s.plan.Span.Runtime)
	if writes && !s.opts.Write {
		err = usage.Errorf("the load of %s writes, which destroys the target's contents; add --write to allow that", subjects[i].Name)
	}
	return plans, err
}

func (s *subjectFlags) measure(name string, plans []measure.Plan) (subject failslow.Subject, err error) {
	log := cmdline.Log(s.cmd)
	for _, plan := range plans {
		s.opts.Depth = max(s.opts.Depth, plan.Depth())
	}
	err = s.withTarget(name, func(ctx context.Context, t *target.Target) error {
		subject, err = failslow.Measure(ctx, t, plans, func(run result.Run) {
			log.Info().Msgf("%s, %s: %s IOPS", name, resultfile.Describe(run), units.ShortCount(resultfile.IOPS(run)))
		})
		return err
	})
	return subject, err
}
