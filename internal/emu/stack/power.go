package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/power"
	"flashemu/internal/result"
)

var errNoPowerLoss = usage.Errorf("this drive keeps no record of what a power cut would take; serve it with --power-loss, or in Go set Config.PowerLoss")

// powerSupply is a stack's, in front of all else.
type powerSupply struct {
	*power.Supply
	// sector is the hosts' logical block.
	sector int64
	// membersOff lists those of an array whose power alone is cut.
	membersOff []int
}

// EnablePowerLoss lets the stack's power be cut from now on. A cut tears writes at
// multiples of sector.
func (s *Stack) EnablePowerLoss(sector int64) {
	s.power = &powerSupply{Supply: power.New(s.Queue, medium{s}), sector: sector}
}

// Protected reports whether all drives declare power-loss protection.
func (s *Stack) Protected() bool {
	return !slices.ContainsFunc(s.Drives, func(d *image.Drive) bool { return !d.Config().PowerLossProtection })
}

// Peek reads bytes that no request in flight is changing, and takes no modelled time.
func (s *Stack) Peek(p []byte, offset int64) error { return s.topLayer().peek(p, offset) }

// A medium is a Stack as its power supply sees it.
type medium struct{ *Stack }

func (m medium) Submit(r *device.Request) { m.Faults.Top.Submit(r) }

// Extent gives as holes what is only preconditioned or aged on a capacity-variant drive.
// A cut would put that back as written zeros, and so in use.
func (m medium) Extent(offset, limit int64) (length int64, hole bool) {
	d := m.Drives[0]
	if length, hole = m.Stack.Extent(offset, limit); hole || !d.Profile.Variant() || d.Profile.HasMemory() {
		return length, hole
	}
	address := offset
	if v, ok := Find[elastic](m.Stack); ok {
		if address, length = v.translate(offset, length); address < 0 {
			return length, true
		}
	}
	unit := cmp.Or(d.Profile.Drive.MappingUnit, d.Profile.Drive.Flash.Geometry.PageSize)
	unused := func(at int64) bool { return private.Of(d).InUse(at, 1) == 0 }
	hole, run := unused(address), unit-address%unit
	for run < length && unused(address+run) == hole {
		run += unit
	}
	return min(run, length), hole
}

func (m medium) BufferedSince(offset, limit int64) (int64, device.Time) {
	return m.topLayer().bufferedSince(offset, limit)
}

// peekThrough is peek for a layer on one drive.
func (s *Stack) peekThrough(l translator, p []byte, offset int64) error {
	for len(p) > 0 {
		address, n := l.translate(offset, int64(len(p)))
		if address < 0 {
			clear(p[:n])
		} else if err := private.Of(s.Drives[0]).Store().Read(p[:n], address); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

func (p *powerSupply) stat(protected bool) *result.Power {
	if p == nil {
		return nil
	}
	in := p.Status()
	return &result.Power{
		On: !in.Off, Protected: protected, MembersOff: slices.Clone(p.membersOff),
		UnflushedBytes: in.VolatileBytes, ForcedBytes: in.ForcedBytes,
	}
}

// checkPower refuses a verb that needs the power on.
func (s *Stack) checkPower() error {
	if s.power.Status().Off {
		return usage.Errorf("the drive has no power; 'power-on' restores it")
	}
	return nil
}

// A settlingHost is for a verb that changes contents or addresses behind the supply's
// back, as each does through Await. What was written until then is durable, unless the
// change is refused.
type settlingHost struct {
	Host
	supply *power.Supply
}

func (h settlingHost) Await(ctx context.Context, start func(done func(error))) error {
	return h.Host.Await(ctx, func(done func(error)) {
		start(func(err error) {
			if refused := usage.Is(asUsageError(err)) || errors.Is(err, device.ErrReadOnly); !refused {
				h.supply.Settle()
			}
			done(err)
		})
	})
}

func (s *Stack) addPowerVerbs(verbs control.Verbs, h Host) {
	control.PowerCut.Handle(verbs, func(ctx context.Context, args control.PowerCutArgs, _ control.Progress) (cut result.PowerCut, err error) {
		switch {
		case s.power == nil:
			return cut, errNoPowerLoss
		case args.Lose != "" && !slices.Contains(power.Choices, args.Lose):
			return cut, usage.Errorf("a power cut cannot lose %.40q; use %s", args.Lose, units.List(power.Choices))
		case args.Member != nil:
			cut, err = s.cutMember(h, *args.Member)
		default:
			cut, err = s.cutPower(ctx, h, args)
		}
		if err != nil {
			return cut, err
		}
		return cut, s.saveState(h)
	})
	control.PowerOn.Handle(verbs, func(_ context.Context, args control.PowerOnArgs, _ control.Progress) (result.Stat, error) {
		if s.power == nil {
			return result.Stat{}, errNoPowerLoss
		}
		if err := s.powerOn(h, args.Member); err != nil {
			return result.Stat{}, err
		}
		return h.Stat(false)
	})
}

func (s *Stack) cutPower(ctx context.Context, h Host, args control.PowerCutArgs) (result.PowerCut, error) {
	opts := power.Options{Lose: power.Lose(args.Lose), Seed: args.Seed, Sector: s.power.sector}
	var report power.Report
	err := h.Await(ctx, func(done func(error)) {
		if opts.Lose == "" && s.Protected() {
			opts.Lose = power.Unacknowledged
		}
		opts.Lose = cmp.Or(opts.Lose, power.Unflushed)
		var resume func()
		if err := s.power.Cut(opts, func(r power.Report) { report = r; resume(); done(nil) }); err != nil {
			done(usage.Wrap(err))
			return
		}
		resume = s.suspendFaults()
		for i, d := range s.Drives {
			if !slices.Contains(s.power.membersOff, i) {
				private.Of(d).CountUnsafeShutdown()
			}
		}
	})
	if errors.Is(err, context.Canceled) {
		err = errors.New("the server stopped before the cut had taken all that it should; each sector has its old or its new data")
	}
	if err != nil {
		return result.PowerCut{}, err
	}
	cut := result.PowerCut{Lose: string(opts.Lose), FailedRequests: report.FailedRequests, LostBytes: report.LostBytes, KeptBytes: report.KeptBytes}
	if opts.Lose == power.Buffered {
		if cut.Warnings, err = s.bufferWarnings(h); err != nil {
			return cut, err
		}
	}
	if report.ForcedBytes > 0 {
		cut.Warnings = append(cut.Warnings, fmt.Sprintf(
			"%s of unflushed writes is kept, as its old data was past the limit, had no room in %s, or could not be read", units.Size(report.ForcedBytes), os.TempDir()))
	}
	if opts.Lose == power.Random {
		cut.Seed = &args.Seed
	}
	if report.Refusal != nil {
		cut.Warnings = append(cut.Warnings, fmt.Sprintf("%s that should be lost is kept, as the drive refused its old data: %v", units.Size(report.RefusedBytes), report.Refusal))
	}
	if err := h.EmptyCache(); err != nil {
		cut.Warnings = append(cut.Warnings, fmt.Sprintf("reads of the block device may still give what was lost: %v", err))
	}
	return cut, nil
}

// bufferWarnings says why a cut may find less in the buffer than its user expects.
func (s *Stack) bufferWarnings(h Host) (warnings []string, err error) {
	stat, err := h.Stat(false)
	if err != nil || stat.Memory != nil {
		return nil, err
	}
	err = h.Do(func() {
		if !slices.ContainsFunc(s.Drives, func(d *image.Drive) bool { return d.Config().BufferSize > 0 }) {
			warnings = []string{"this drive has no write buffer, so it programs each write before it acknowledges it; set buffer.size, or use --lose unflushed"}
		} else if stat.Serving != nil && stat.Serving.Timing == "off" {
			warnings = []string{"with --timing off the buffer empties at once, so there is little to lose; serve with timing, or use --lose unflushed"}
		}
	})
	return warnings, err
}

// cutMember fails a member until its power is back.
func (s *Stack) cutMember(h Host, member int) (result.PowerCut, error) {
	var a *array
	err := do(h, func() error {
		d, err := s.Drive(&member)
		if err != nil {
			return err
		}
		switch a, _ = Find[*array](s); {
		case s.power.Status().Off || slices.Contains(s.power.membersOff, member):
			return usage.Errorf("its power is off already")
		case a.Status().Members[member].Failure != "":
			return usage.Errorf("member %d has failed, and is out of use already", member)
		case !private.Of(a).Spares(member):
			return usage.Errorf("parity does not cover member %d now, so the array would fail for good; wait for the rebuild, or cut the whole array's power", member)
		}
		private.Of(d).CountUnsafeShutdown()
		s.power.membersOff = append(s.power.membersOff, member)
		s.Faults.Release(member)
		return private.Of(a).FailFor(member, "lost its power")
	})
	if err != nil {
		return result.PowerCut{}, err
	}
	return result.PowerCut{Member: &member}, a.Sync()
}

// powerOn restores the power of one member or, for nil, all power that is cut.
func (s *Stack) powerOn(h Host, member *int) error {
	var off bool
	var members []int
	if err := do(h, func() error {
		if off, members = s.power.Status().Off, slices.Clone(s.power.membersOff); member == nil {
			return nil
		}
		if _, err := s.Drive(member); err != nil || !off {
			members = slices.DeleteFunc(members, func(i int) bool { return i != *member })
			return err
		}
		return usage.Errorf("the whole array has no power; leave out --member")
	}); err != nil {
		return err
	}
	if !off && len(members) == 0 {
		return do(h, func() error { return s.whyNotOff(member) })
	}
	if off {
		// What the kernel has cached must fail now, and not reach the drive later.
		_ = h.WriteBack()
		if err := cmp.Or(h.EmptyCache(), do(h, s.power.TurnOn)); err != nil {
			return err
		}
	}
	var errs []error
	for _, i := range members {
		errs = append(errs, s.readmit(h, i))
	}
	return errors.Join(errs...)
}

// whyNotOff is the refusal of a power-on that has nothing to do.
func (s *Stack) whyNotOff(member *int) error {
	if a, ok := Find[*array](s); ok {
		for i, m := range a.Status().Members {
			if m.Failure != "" && (member == nil || *member == i) {
				return usage.Errorf("the power is on already, and member %d has failed for good; 'replace %d' rebuilds it", i, i)
			}
		}
	}
	return usage.Errorf("the power is on already")
}

// readmit rebuilds a member that has its power back.
func (s *Stack) readmit(h Host, member int) error {
	a, _ := Find[*array](s) // An array's layers never change.
	a.replacing.Lock()
	defer a.replacing.Unlock()
	var off bool
	if err := do(h, func() error {
		if off = slices.Contains(s.power.membersOff, member); off {
			return private.Of(a).Replaceable(member, a.Members[member].Size())
		}
		return nil // It has been replaced meanwhile.
	}); err != nil || !off {
		return err
	}
	if err := a.Relabel(member, h.Do); err != nil {
		return err
	}
	return errors.Join(do(h, func() error { return a.installMember(member, a.Members[member]) }), a.Sync())
}

// memberIsOn does nothing on a nil supply.
func (p *powerSupply) memberIsOn(member int) {
	if p != nil {
		p.membersOff = slices.DeleteFunc(p.membersOff, func(i int) bool { return i == member })
	}
}
