// Package manage is the CV-manager of Jiao, "Towards the Next Generation of Storage
// Stack for NAND Flash Memory-Based Systems", section 5.3.3, for stock file systems.
//
// [Run] follows a running drive. In each pass it finds how much flash the mounted
// file system can take (footprint.go), sets a goal from the drive's capacity
// (goal.go), has one of three ways fit the file system to it (reserve.go,
// relocate.go), and tells the drive how that went. A [Step] says what a pass found
// and did.
package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

// The ways to shrink a file system. Auto picks one.
const (
	Auto     = "auto"
	Reserve  = "reserve"
	Relocate = "relocate"
	Remap    = "remap"
)

// passEvery is how soon a manager notices freed space, a new mount or a lost
// balloon. A change of capacity starts a pass at once.
const passEvery = 2 * time.Second

// Options say what to manage, and how.
type Options struct {
	// Mount, if not empty, must be where the drive's file system is mounted.
	Mount string
	Way   string
	// Ahead is how far below the drive's next capacity to shrink, as a share of it.
	Ahead float64
	// KeepFree is the bytes to leave free in the file system, for as long as the drive
	// could store them. nil is a small share of the capacity.
	KeepFree *int64
	// Once makes one pass. Size, if not 0, is then the size to shrink to.
	Once bool
	Size int64
}

// A way fits a file system to a goal, as far as it can, and says in step what it
// came to.
type way func(ctx context.Context, fs *fileSystem, g goal, step *Step) error

type manager struct {
	Options
	server *control.Client
	device blockdev.Device
	// stat is the drive's, and is kept fresh by the verbs that change it.
	stat result.Stat

	// chosen is the device or partition of the last pass, which stays the choice when
	// another is mounted.
	chosen string

	discarded discarded
	futile    futile
	setback   setback
}

// Run manages a drive until ctx ends or the drive stops. It calls report for its
// first pass and for each that changes something.
func Run(ctx context.Context, server *control.Client, opts Options, report func(Step) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed, stopped := make(chan struct{}, 1), make(chan struct{})
	var refusal error
	go func() {
		defer close(stopped)
		_, refusal = control.Follow.Stream(ctx, server, control.None{}, func(float64) {
			select {
			case changed <- struct{}{}:
			default:
			}
		})
	}()
	select {
	case <-stopped:
		return refusal
	case <-changed:
	}

	m := &manager{Options: opts, server: server}
	last, err := m.pass(ctx, true)
	if err == nil {
		err = report(last)
	}
	if err == nil && opts.Once && last.Failure != "" {
		err = errors.New(last.Failure)
	}
	if err != nil || opts.Once {
		return err
	}
	return m.follow(ctx, last, changed, stopped, report)
}

func (m *manager) follow(ctx context.Context, last Step, changed, stopped <-chan struct{}, report func(Step) error) error {
	for ticks := time.Tick(passEvery); ; {
		select {
		case <-stopped: // So it is when ctx ends, too.
			return nil
		case <-changed:
		case <-ticks:
		}
		step, err := m.pass(ctx, false)
		if err != nil {
			select {
			case <-stopped:
				return nil
			case <-time.After(passEvery):
				return err
			}
		}
		if step.differs(last) {
			if err := report(step); err != nil {
				return err
			}
		}
		last = step
	}
}

// pass is steps 1 to 8 of the paper's figure 36. Trouble with the file system is the
// Step's Failure, unless this is the first pass and the user must mend it.
func (m *manager) pass(ctx context.Context, first bool) (Step, error) {
	if err := call(ctx, m, control.Stat, control.StatArgs{}); err != nil {
		return Step{}, err
	}
	before, began := m.stat, time.Now()
	step := Step{Kind: kindStep, Version: stepVersion, CapacityBytes: before.CapacityBytes, NextCapacityBytes: before.Variant.NextCapacityBytes}
	err := m.fit(ctx, &step)
	if ctx.Err() != nil {
		return step, ctx.Err()
	}
	if first && usage.Is(err) {
		return step, err
	}
	if err != nil {
		step.Failure = err.Error()
	}
	step.Seconds, step.DriveBytes = time.Since(began).Seconds(), m.driveSize()
	step.RemappedBytes = m.stat.RemappedBytes - before.RemappedBytes

	// With no mount there is nothing to report on, and the last word stands.
	next, needed := step.NextCapacityBytes, step.LimitBytes+step.OtherBytes
	prepared := control.FollowedArgs{Capacity: next, Stuck: needed > next}
	if step.LimitBytes > 0 {
		prepared.Capacity = min(next, needed+m.goal(0).margin)
		if failed := needed > step.CapacityBytes; failed != m.stat.Variant.ShrinkFailed {
			if err := call(ctx, m, control.Report, control.ReportArgs{Failed: failed}); err != nil {
				return step, err
			}
		}
	}
	step.State = m.stat.State
	_, err = control.Followed.Ask(ctx, m.server, prepared)
	return step, err
}

// fit holds the file system open only while it runs, so that it can be unmounted.
func (m *manager) fit(ctx context.Context, step *Step) error {
	fs, err := m.openMount(step)
	if err != nil {
		return err
	}
	defer fs.root.Close()
	// The open file system keeps the device from changing hands after this.
	if ours, err := m.server.Backs(ctx, m.device.Backend()); !ours {
		return cmp.Or(err, usage.Errorf("%s is no longer attached to the drive at %s; serve that again with --attach", m.device.Path, m.server.Path))
	}
	fit, err := m.chooseWay(step)
	if err != nil {
		return err
	}
	step.LimitBytes = rangeOf(fs.device).Length
	if err = m.locate(fs, step.FileSystem); err == nil {
		err = m.weigh(ctx, fs)
	}
	if err != nil {
		return err
	}
	step.LimitBytes, step.OtherBytes = fs.limit, fs.other
	if m.stat.Variant.InUseBytes > m.stat.CapacityBytes {
		trimFreeSpace(fs.root)
	}
	if err := fit(ctx, fs, m.goal(fs.other), step); err != nil {
		return err
	}
	if most := m.goal(step.OtherBytes).most(); step.LimitBytes > most {
		return shortfall(step, most)
	}
	return nil
}

// shortfall says why the file system's limit is above most.
func shortfall(step *Step, most int64) error {
	text := fmt.Sprintf("%s could shrink only to %s, and not to %s, so writes to it may fail; delete files to make room",
		step.Mount, units.Size(step.LimitBytes), units.Size(max(0, most)))
	if step.FragmentBytes >= leastFragments {
		text += fmt.Sprintf(". %s of its free space lay in fragments that cover no whole mapping unit, and so free no flash", units.Size(step.FragmentBytes))
	}
	if step.OtherBytes >= units.MiB {
		text += fmt.Sprintf(". Other partitions, or data past its end, take %s; unmount them, and blkdiscard what is stale", units.Size(step.OtherBytes))
	}
	return errors.New(text)
}

func (m *manager) chooseWay(step *Step) (way, error) {
	elastic := m.stat.Volume != nil
	var ways []string
	switch fs := step.FileSystem; {
	case fs == "btrfs" && elastic:
		return nil, usage.Errorf("btrfs shrinks with its device, and this drive's elastic volume keeps its size; use ext4, xfs or f2fs on it")
	case fs == "btrfs":
		ways = []string{Relocate}
	case fs != "ext4" && fs != "xfs" && fs != "f2fs":
		return nil, usage.Errorf("%s is %s, which cannot shrink while mounted; use ext4, xfs, f2fs or btrfs", step.Mount, fs)
	case elastic:
		ways = []string{Remap}
	default:
		ways = []string{Reserve, Remap}
	}
	switch step.Way = ways[0]; {
	case m.Way == ways[len(ways)-1]:
		step.Way = m.Way
	case m.Way == Auto || m.Way == step.Way:
	case elastic:
		return nil, usage.Errorf("--way %s does not apply to a drive with an elastic volume; use remap", m.Way)
	default:
		return nil, usage.Errorf("--way %s does not apply to %s; leave it out to use %s", m.Way, step.FileSystem, step.Way)
	}
	return map[string]way{Reserve: m.reserve, Relocate: m.relocate, Remap: m.remap}[step.Way], nil
}

// call runs a verb that answers with the drive's stat.
func call[A any](ctx context.Context, m *manager, verb control.Verb[A, result.Stat], args A) error {
	stat, err := verb.Ask(ctx, m.server, args)
	if err != nil {
		return err
	}
	m.stat = stat
	return nil
}

func (m *manager) driveSize() int64 {
	if m.stat.Volume != nil {
		return m.stat.Volume.DriveBytes
	}
	return m.stat.SizeBytes
}
