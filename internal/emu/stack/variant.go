package stack

import (
	"errors"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

// bare gives the drive that hosts address directly, for a verb that needs one.
func (s *Stack) bare(verb string) (*image.Drive, error) {
	if s.array == nil && s.volume == nil && s.Top == device.Device(s.Drives[0].Drive) {
		return s.Drives[0], nil
	}
	return nil, usage.Errorf("%s is for a single drive that hosts address directly; here a layer above the drives owns their addresses", verb)
}

// blame marks the errors that a wrong argument causes.
func blame(done func(error)) func(error) {
	return func(err error) {
		if errors.Is(err, device.ErrInvalid) || errors.Is(err, device.ErrRange) {
			err = usage.Wrap(err)
		}
		done(err)
	}
}

// Remap is the drive's. It may call done before it returns.
func (s *Stack) Remap(args control.RemapArgs, done func(error)) {
	if d, err := s.bare("remap"); err != nil {
		done(err)
	} else {
		d.Remap(args.Dst, args.Src, args.Length, blame(done))
	}
}

// Shrink is the drive's. It may call done before it returns. Image.SaveState
// makes the size durable.
func (s *Stack) Shrink(args control.ShrinkArgs, done func(error)) {
	if s.volume != nil {
		s.volume.Shrink(args.Size, blame(done))
	} else if d, err := s.bare("shrink"); err != nil {
		done(err)
	} else {
		d.Shrink(args.Size, blame(done))
	}
}

// Retire changes when a capacity-variant drive retires superblocks.
func (s *Stack) Retire(args control.RetireArgs) error {
	return s.changePolicy(func(p *cvss.Policy) {
		if args.RBER != nil {
			p.RetireRBER = *args.RBER
		}
		if args.RetryLimit != nil {
			p.RetryLimit = *args.RetryLimit
		}
	})
}

// Report takes a manager's word on whether the file system followed the capacity.
func (s *Stack) Report(args control.ReportArgs) error {
	return s.changePolicy(func(p *cvss.Policy) { p.ShrinkFailed = args.Failed })
}

func (s *Stack) changePolicy(change func(*cvss.Policy)) error {
	if s.array != nil {
		return usage.Errorf("an array's drives have a fixed capacity")
	}
	d := s.Drives[0]
	p, ok := d.Config().Policy.(cvss.Policy)
	if !ok {
		return usage.Errorf("this drive's capacity is fixed; make one with --set ftl.capacity=variant")
	}
	change(&p)
	return usage.Wrap(d.SetPolicy(p))
}

// addVariance completes the stat of a capacity-variant drive.
func addVariance(stat *result.Stat, c ftl.Config, v *ftl.Variance) {
	p, ok := c.Policy.(cvss.Policy)
	if !ok {
		return
	}
	stat.Variant = &result.Variant{
		InUseBytes: v.InUse, WriteLimitBytes: v.WriteLimit, PhysicalBytes: v.Physical,
		YoungSuperblocks: v.Young, MiddleAgedSuperblocks: v.MiddleAged,
		RetireRBER: p.RetireRBER, ShrinkFailed: p.ShrinkFailed, DegradedBecause: v.Degraded,
	}
	if p.RetryLimit != cvss.NoRetryLimit {
		stat.Variant.RetryLimit = &p.RetryLimit
	}
	if v.Degraded != "" && stat.State == result.Healthy {
		stat.State = result.Degraded
	}
}
