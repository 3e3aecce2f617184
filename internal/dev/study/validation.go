package main

import (
	"context"
	"fmt"

	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/sim"
	"flashemu/internal/workload/load"
)

func init() {
	register(study{"validation", "Each profile against outside figures; this is docs/trust/validation.md", validate})
}

// A validation runs its probes one after another, and gives zeros after the
// first that fails.
type validation struct {
	*report
	ctx context.Context
}

func validate(ctx context.Context, r *report) error {
	v := validation{r, ctx}
	v.text("# Validation")
	v.text(`Each profile is held against figures from outside the project. No parameter was fitted to them:
a profile takes what its sources give and marks the rest as assumed. The runs are on the virtual clock, so
they come out the same on any machine. This page is the output of one command:`)
	v.text("    scripts/study validation > docs/trust/validation.md")
	v.text("Error is ours ÷ theirs − 1. An error past a section's aim is in bold.")
	v.tlc()
	v.samsung()
	v.mqsimNext()
	v.analytic()
	v.mapCache()
	v.heading("`qlc`")
	v.text("It stands for no product, so it has no outside figure. Only its cell times are sourced.")
	return nil
}

// A probe is one load on one new drive. A fifth as many requests warm it up.
type probe struct {
	drive        profile.Choice
	precondition string
	rw           string
	bs           int64
	depth        int
	readMix      float64
	ios          int64
}

func (v validation) run(p probe) result.Run {
	run, err := v.simulate(p)
	if v.fail(err); run.Drive == nil {
		run.Drive = new(result.Stat)
	}
	return run
}

func (v validation) simulate(p probe) (result.Run, error) {
	if v.err != nil {
		return result.Run{}, v.err
	}
	if v.quick {
		p.depth, p.ios, p.drive.Size = min(p.depth, 128), min(p.ios/10, 500), 512<<20
		if p.precondition == stack.Steady {
			p.precondition = stack.Fill
		}
	}
	s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{Drive: p.drive, Seed: &v.seed})
	if err != nil {
		return result.Run{}, err
	}
	defer s.Image.Abandon()
	if err := s.Precondition(v.ctx, p.precondition, func(float64) {}); err != nil {
		return result.Run{}, err
	}
	spec := load.Spec{RW: p.rw, BlockSize: p.bs, Depth: p.depth, ReadMix: p.readMix, IOs: p.ios, Warmup: p.ios / 5, Seed: v.seed}
	return sim.OnStack(v.ctx, s, &spec, sim.Options{})
}

func totalIOPS(run result.Run) float64 { return run.Read.IOPS + run.Write.IOPS }

// errorCell gives the error of ours, in bold if it is past the aim.
func errorCell(ours, theirs, aim float64) string {
	e := ours/theirs - 1
	if e > aim || e < -aim {
		return fmt.Sprintf("**%+.1f%%**", 100*e)
	}
	return fmt.Sprintf("%+.1f%%", 100*e)
}
