package stack

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"flashemu/internal/emu/image"
	"flashemu/internal/sim/aging"
)

// checkpointEvery leaves as long again for a checkpoint to land, so that the last
// one is at most 30 s old.
const checkpointEvery = 15 * time.Second

// Age takes one member, or for nil each drive in turn, to the plan's goal.
func (s *Stack) Age(ctx context.Context, plan aging.Plan, member *int, hooks aging.Hooks) (aging.Outcome, error) {
	drives, failures, err := s.chosen(member, hooks)
	var all aging.Outcome
	for i := 0; i < len(drives) && err == nil; i++ {
		if failures != nil && failures[i] != "" {
			all.Warnings = append(all.Warnings, "a member that the array does not use was left as it is: "+failures[i])
			continue
		}
		each := hooks
		if hooks.Progress != nil {
			each.Progress = func(done float64) error { return hooks.Progress((float64(i) + done) / float64(len(drives))) }
		}
		var one aging.Outcome
		one, err = aging.Run(ctx, drives[i].Drive, plan, each)
		all.Erases, all.Predicted = all.Erases+one.Erases, all.Predicted+one.Predicted
		if drives[i].Profile.Drive.MapCache > 0 {
			one.Warnings = append(one.Warnings, "left out the writes of the cached map, so the drive took more of the host's writes for its wear than it would in use")
		}
		for _, warning := range one.Warnings {
			if len(drives) > 1 {
				warning = fmt.Sprintf("member %d: %s", i, warning)
			}
			all.Warnings = append(all.Warnings, warning)
		}
		plan.Load.Seed++
	}
	return all, err
}

// chosen gives the drives to age, and for an array why each is out of use.
func (s *Stack) chosen(member *int, hooks aging.Hooks) (drives []*image.Drive, failures []string, err error) {
	if hooks.Do == nil {
		hooks.Do = image.Directly
	}
	stopped := hooks.Do(func() {
		drives, failures = slices.Clone(s.Drives), s.Failures()
		if member == nil {
			return
		}
		if _, err = s.Drive(member); err == nil {
			drives, failures = drives[*member:][:1], failures[*member:][:1]
		}
	})
	return drives, failures, cmp.Or(stopped, err)
}

// AgeSaving is Age for a stack that is not being served. It checkpoints the image
// as it goes. progress is told the share done.
func (s *Stack) AgeSaving(ctx context.Context, plan aging.Plan, member *int, progress func(done float64)) (aging.Outcome, error) {
	saved := time.Now()
	return s.Age(ctx, plan, member, aging.Hooks{Progress: func(done float64) error {
		progress(done)
		if time.Since(saved) < checkpointEvery {
			return nil
		}
		saved = time.Now()
		return s.Checkpoint(image.Directly)
	}})
}
