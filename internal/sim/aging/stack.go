package aging

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
)

// checkpointEvery leaves as long again for a checkpoint to land, so that the last
// one is at most 30 s old.
const checkpointEvery = 15 * time.Second

// Stack takes one member, or for nil each drive in turn, to the plan's goal.
func Stack(ctx context.Context, s *stack.Stack, plan Plan, member *int, hooks Hooks) (Outcome, error) {
	drives, failures, err := chosenDrives(s, member, hooks)
	var all Outcome
	for i := 0; i < len(drives) && err == nil; i++ {
		if failures != nil && failures[i] != "" {
			all.Warnings = append(all.Warnings, "a member that the array does not use was left as it is: "+failures[i])
			continue
		}
		each := hooks
		if hooks.Progress != nil {
			each.Progress = func(done float64) error { return hooks.Progress((float64(i) + done) / float64(len(drives))) }
		}
		var one Outcome
		one, err = Run(ctx, drives[i].Drive, plan, each)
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

// chosenDrives gives the drives to age, and for an array why each is out of use.
func chosenDrives(s *stack.Stack, member *int, hooks Hooks) (drives []*image.Drive, failures []string, err error) {
	if hooks.Do == nil {
		hooks.Do = image.Directly
	}
	stopped := hooks.Do(func() {
		drives, failures = slices.Clone(s.Drives), s.Sample().MemberFailures
		if member == nil {
			return
		}
		if _, err = s.Drive(member); err == nil {
			drives, failures = drives[*member:][:1], failures[*member:][:1]
		}
	})
	return drives, failures, cmp.Or(stopped, err)
}

// StackSaving is Stack for a stack that is not being served. It checkpoints the image
// as it goes. progress is told the share done.
func StackSaving(ctx context.Context, s *stack.Stack, plan Plan, member *int, progress func(done float64)) (Outcome, error) {
	saved := time.Now()
	return Stack(ctx, s, plan, member, Hooks{Progress: func(done float64) error {
		progress(done)
		if time.Since(saved) < checkpointEvery {
			return nil
		}
		saved = time.Now()
		return s.Checkpoint(image.Directly)
	}})
}
