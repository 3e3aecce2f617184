package stack

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

// longestDiscard bounds the hole that the loop punches at once. It is whole
// segments of a volume of up to 256 TiB.
const longestDiscard = 64 << 20

// A Host runs a stack, and is what its verbs need of that: they run on other
// goroutines than the stack's.
type Host interface {
	// Do runs f where it may touch the stack, and waits for it.
	Do(f func()) error
	// Await is Do for something that calls done, at once or from a later event.
	Await(ctx context.Context, start func(done func(error))) error
	// Stat is the stack's, with the host's own part.
	Stat(eraseCounts bool) (result.Stat, error)
	Clients
}

// Clients are those who cache the device's contents or its size, such as the kernel.
// A verb that changes either behind their back tells them.
type Clients interface {
	// WriteBack has them send all that they have cached.
	WriteBack() error
	// EmptyCache also has them forget it.
	EmptyCache() error
	// PrepareResize says why they cannot take a size, or else is EmptyCache.
	PrepareResize(size int64) error
	// Resize tells them the new size.
	Resize(size int64) error
	// Replace calls change, which alters all contents, unless the device is in use.
	Replace(ctx context.Context, change func() error) error
}

// AddVerbs adds every layer's verb. Each goes to the layers as they stand when it is
// called, and a stack with none to answer it refuses.
func (s *Stack) AddVerbs(verbs control.Verbs, h Host) {
	for _, route := range control.Routes {
		verbs[route.Name] = func(ctx context.Context, args json.RawMessage, progress control.Progress) (any, error) {
			h, bypasses := h, route.Rewrites && s.power != nil
			if bypasses {
				h = settlingHost{h, s.power.Supply}
			}
			if route.Addressed || bypasses {
				s.addressing.Lock()
				defer s.addressing.Unlock()
			}
			var layers []layer
			if err := h.Do(func() { layers = s.layers }); err != nil {
				return nil, err
			}
			if route.Addressed {
				layers = layers[len(layers)-1:]
			}
			handlers := s.commonVerbs(h)
			for _, l := range layers {
				l.addVerbs(handlers, h)
			}
			run, ok := handlers[route.Name]
			if !ok {
				return nil, usage.Errorf("%s", route.Refusal)
			}
			if bypasses {
				if err := do(h, s.checkPower); err != nil {
					return nil, err
				}
			}
			return run(ctx, args, progress)
		}
	}
}

// commonVerbs are those of any stack, unless a layer has its own way.
func (s *Stack) commonVerbs(h Host) control.Verbs {
	verbs := control.Verbs{}
	s.addFaultVerbs(verbs, h)
	handleDiscard(verbs, h, func(offset, length int64, done func(error)) {
		s.Submit(&device.Request{Op: device.Trim, Offset: offset, Length: length, Done: func(r *device.Request) { done(r.Err) }})
	})
	s.addPowerVerbs(verbs, h)
	return verbs
}

func handleDiscard(verbs control.Verbs, h Host, trim func(offset, length int64, done func(error))) {
	control.Discard.Handle(verbs, func(ctx context.Context, args control.DiscardArgs, _ control.Progress) (none control.None, _ error) {
		for _, r := range args.Ranges {
			for r.Length > 0 && ctx.Err() == nil {
				offset, length := r.Offset, min(r.Length, longestDiscard-r.Offset%longestDiscard)
				if err := h.Await(ctx, func(done func(error)) { trim(offset, length, done) }); err != nil {
					return none, asUsageError(err)
				}
				r.Offset, r.Length = offset+length, r.Length-length
			}
		}
		return none, ctx.Err()
	})
}

// handleInUse answers for a device of which count gives the bytes in use. segment is 0
// if it has none.
func handleInUse(verbs control.Verbs, h Host, dev device.Device, segment int64, count func(offset, length int64) int64) {
	const slice = 1 << 30 // bounds the time that the loop spends at once
	control.InUse.Handle(verbs, func(ctx context.Context, args control.InUseArgs, _ control.Progress) (bytes int64, err error) {
		for _, r := range args.Ranges {
			for r.Length > 0 && err == nil {
				length := min(r.Length, slice-r.Offset%slice)
				err = cmp.Or(ctx.Err(), do(h, func() error {
					if err := (&device.Request{Op: device.Trim, Offset: r.Offset, Length: length}).Check(dev.Size()); err != nil {
						return usage.Wrap(err)
					}
					if !args.Segments || segment == 0 {
						bytes += count(r.Offset, length)
						return nil
					}
					for at := r.Offset / segment * segment; at < r.Offset+length; at += segment {
						bytes += min(count(at, segment), 1) * segment
					}
					return nil
				}))
				r.Offset, r.Length = r.Offset+length, r.Length-length
			}
		}
		return bytes, err
	})
}

// handleChange adds a verb that answers with the stat after its change.
func handleChange[A any](verbs control.Verbs, h Host, verb control.Verb[A, result.Stat], change func(context.Context, A) error) {
	verb.Handle(verbs, func(ctx context.Context, args A, _ control.Progress) (result.Stat, error) {
		if err := change(ctx, args); err != nil {
			return result.Stat{}, err
		}
		return h.Stat(false)
	})
}

// do is h.Do for a function that can fail.
func do(h Host, f func() error) (err error) {
	stopped := h.Do(func() { err = f() })
	return cmp.Or(stopped, err)
}

// asUsageError marks the errors that a wrong argument causes.
func asUsageError(err error) error {
	if errors.Is(err, device.ErrInvalid) || errors.Is(err, device.ErrRange) {
		return usage.Wrap(err)
	}
	return err
}

// saveState makes a drive's new size or policy durable.
func (s *Stack) saveState(h Host) error {
	if err := s.Image.SaveState(h.Do); err != nil {
		return fmt.Errorf("the change is in force, but a crash before the next checkpoint would undo it: %w", err)
	}
	return nil
}
