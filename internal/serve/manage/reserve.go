package manage

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
)

const (
	// growthStep is a section of f2fs, which pins nothing smaller.
	growthStep = 2 * units.MiB
	// maxGrowths bounds the allocations of one pass.
	maxGrowths = 32
	// rangesPerCall keeps a call of "discard" far below the limit of a request.
	rangesPerCall = 256
	// pieceSegments is the size, in a volume's segments or else in MiB, of the pieces
	// by which discards are remembered. A piece that has grown is trimmed again, so
	// that the volume sees whole the segments that two growths share.
	pieceSegments = 4
)

// discarded is what this manager has trimmed of a balloon.
type discarded struct {
	balloon [2]int64
	pieces  map[control.Range]bool
}

// reserve is the paper's non-contiguous address space. Blocks that the balloon has
// and the drive has trimmed are never written again.
func (m *manager) reserve(ctx context.Context, root *os.File, g goal, step *Step) error {
	_, err := m.inflate(ctx, root, g, step)
	return err
}

// remap reserves, and has the elastic volume close the gaps that this leaves. The
// drive keeps a slot for every segment that the file system can still write to.
func (m *manager) remap(ctx context.Context, root *os.File, g goal, step *Step) error {
	s, err := m.inflate(ctx, root, g, step)
	if err != nil {
		return err
	}
	switch size := m.stat.SizeBytes - s.whole(m.stat.Volume.SegmentBytes); {
	case size < m.driveSize():
		return call(ctx, m, control.Shrink, control.ShrinkArgs{Size: size})
	case size > m.driveSize():
		step.LimitBytes = max(step.LimitBytes, size)
		return fmt.Errorf("%s can write to segments that add up to %s, and the drive has shrunk to %s; delete files to make room for the balloon",
			step.Mount, units.Size(size), units.Size(m.driveSize()))
	}
	return nil
}

// inflate grows the balloon to suit g, and has the drive trim it.
func (m *manager) inflate(ctx context.Context, root *os.File, g goal, step *Step) (s survey, err error) {
	b := &balloon{root: root, f2fs: step.FileSystem == "f2fs"}
	defer b.close()
	if err = b.open(); err == nil {
		s, err = b.survey(m.stat.SizeBytes)
	}
	if err != nil {
		return s, err
	}
	if b.identity() != m.discarded.balloon {
		m.discarded.pieces = nil
	}
	had := s.whole(1)
	step.BalloonBytes, step.LimitBytes = had, m.stat.SizeBytes-had
	free, err := spaceOf(root)
	if err == nil {
		err = g.check(step.LimitBytes, free, step.Mount)
	}
	if err == nil && step.Way == Remap && m.stat.Volume == nil {
		err = call(ctx, m, control.Elastic, control.None{})
	}
	if err != nil {
		return s, err
	}
	s, err = m.grow(b, s, g)
	if failure := m.discard(ctx, b, s); failure != nil {
		return s, errors.Join(err, failure)
	}
	step.BalloonBytes = s.whole(1)
	step.ShrunkBytes, step.LimitBytes = max(0, step.BalloonBytes-had), m.stat.SizeBytes-step.BalloonBytes
	return s, err
}

// grow stops with no error when the file system has no more to give.
func (m *manager) grow(b *balloon, s survey, g goal) (survey, error) {
	size, most := m.stat.SizeBytes, m.stat.SizeBytes
	for range maxGrowths {
		free, err := spaceOf(b.root)
		if err != nil {
			return s, err
		}
		length := g.take(size-s.whole(1), free)
		if v := m.stat.Volume; v != nil { // Someone may have removed the balloon that the drive shrank by.
			length = max(length, min(size-v.DriveBytes-s.whole(v.SegmentBytes), free.available))
		}
		if length = roundUp(min(length, most), growthStep); length == 0 {
			break
		}
		failure := b.grow(roundUp(s.end, growthStep), length)
		if s, err = b.survey(size); err != nil {
			return s, err
		}
		if errors.Is(failure, unix.ENOSPC) {
			most = length / 2 / growthStep * growthStep
		} else if failure != nil {
			return s, failure
		}
	}
	return s, nil
}

func (m *manager) discard(ctx context.Context, b *balloon, s survey) error {
	unit := units.MiB
	if v := m.stat.Volume; v != nil {
		unit = v.SegmentBytes
	}
	pieces := map[control.Range]bool{}
	var fresh []control.Range
	for _, piece := range s.pieces(pieceSegments * unit) {
		if pieces[piece] = true; !m.discarded.pieces[piece] {
			fresh = append(fresh, piece)
		}
	}
	if len(fresh) > 0 {
		if err := b.commit(); err != nil {
			return err
		}
	}
	for ranges := range slices.Chunk(merge(fresh), rangesPerCall) {
		if _, err := control.Discard.Ask(ctx, m.server, control.DiscardArgs{Ranges: ranges}); err != nil {
			return fmt.Errorf("trimming the balloon: %w", err)
		}
	}
	m.discarded = discarded{b.identity(), pieces}
	return nil
}
