package stack

import (
	"context"
	"errors"
	"fmt"
	"time"

	"flashemu/device"
	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/private"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
	"flashemu/nvmm"
)

// A memory is the layer that puts a DRAM cache and checkpoints in front of a drive.
type memory struct {
	passThrough
	*image.Memory
	stack *Stack
}

// A Memory is the layer of a stack that is byte-addressed flash memory, for [Find].
type Memory interface {
	// AsPaging makes every miss cost a page fault in software from now on, and
	// gives that cost.
	AsPaging() time.Duration
	// AllDRAM gives a memory of the same size with no flash.
	AllDRAM() device.Device
}

func addMemory(s *Stack, isNew bool) error {
	d := s.Drives[0]
	if !d.Profile.HasMemory() {
		return nil
	}
	get := d.OpenMemory
	if isNew {
		get = d.NewMemory
	}
	m, err := get(s.Queue)
	if err == nil {
		s.push(memory{Memory: m, stack: s})
	}
	return err
}

func (m memory) profile() *profile.Profile { return m.stack.Drives[0].Profile }

func (m memory) device() Device { return m.Volume }

func (m memory) translate(offset, limit int64) (address, length int64) {
	return private.Of(m).Locate(offset, limit)
}

// loadDevice gives a device that also takes requests smaller than a sector.
func (m memory) loadDevice() device.Device { return m.Bytes() }

func (m memory) peek(p []byte, offset int64) error {
	return m.stack.peekThrough(m, p, offset)
}

// bufferedSince takes a segment that is not on flash never to have been, as the cache
// does not know since when it has been dirty.
func (m memory) bufferedSince(offset, limit int64) (int64, device.Time) {
	length, unwritten := private.Of(m).Unwritten(offset, limit)
	length, since := private.Of(m.stack.Drives[0]).BufferedSince(m.translate(offset, length))
	if unwritten || since != device.Never {
		return length, 0
	}
	return length, since
}

func (m memory) renew() error { return m.Drain() }

func (m memory) close() error { return m.Drain() }

func (m memory) AsPaging() time.Duration {
	private.Of(m).SetFaultTime(m.profile().FaultTime())
	return m.profile().FaultTime()
}

func (m memory) AllDRAM() device.Device {
	return private.Constructors[*nvmm.Volume]().DRAM(m.stack.Queue, m.profile().Memory())
}

func (m memory) addStat(stat *result.Stat, _ bool) {
	c, in := m.profile().Memory(), m.Stats()
	part := &result.Memory{
		CacheBytes: c.CacheSize, SegmentBytes: c.SegmentSize, DriveBytes: stat.SizeBytes,
		DirtyBytes: in.DirtyBytes, HistoryBytes: in.HistoryBytes, VersionBytes: in.VersionBytes, Checkpoints: []string{},
	}
	in.BytesRead += m.stack.Faults.Top.UnreadBytes()
	result.CopyCounters(part, in.Counts)
	for _, token := range in.Checkpoints {
		part.Checkpoints = append(part.Checkpoints, string(token))
	}
	stat.Memory, stat.SizeBytes = part, c.Size
}

func (m memory) addVerbs(verbs control.Verbs, h Host) {
	control.Checkpoint.Handle(verbs, func(ctx context.Context, _ control.None, _ control.Progress) (control.Token, error) {
		var taken nvmm.Token
		err := h.WriteBack()
		if err == nil {
			err = h.Await(ctx, func(done func(error)) {
				m.Checkpoint(func(token nvmm.Token, err error) { taken = token; done(err) })
			})
		}
		if err != nil {
			return control.Token{}, err
		}
		return control.Token{Token: string(taken)}, nil
	})
	control.Rollback.Handle(verbs, func(ctx context.Context, to control.Token, _ control.Progress) (control.Token, error) {
		return to, m.rollback(ctx, h, nvmm.Token(to.Token))
	})
}

func (m memory) rollback(ctx context.Context, h Host, token nvmm.Token) error {
	if err := do(h, func() error { return usage.Wrap(private.Of(m).CheckToken(token)) }); err != nil {
		return err
	}
	err := h.Replace(ctx, func() error {
		return h.Await(ctx, func(done func(error)) { m.Rollback(token, done) })
	})
	switch {
	case errors.Is(err, nvmm.ErrToken):
		return usage.Wrap(err)
	case errors.As(err, new(blockdev.InUseError)):
		return fmt.Errorf("cannot roll back while %w; unmount or close it first", err)
	}
	return err
}
