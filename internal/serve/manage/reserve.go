package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
)

const (
	// growthStep is a section of f2fs, which pins nothing smaller.
	growthStep = 2 * units.MiB
	// fineStep is the growth of a balloon on the other file systems.
	fineStep = 256 * units.KiB
	// maxGrowths bounds the allocations of one pass. Each takes at least 1/fragmentShare
	// of the fragments that the pass has met, so that it gets through any amount.
	maxGrowths    = 256
	fragmentShare = 8
	// leastFragments is the fewest bytes of fragments that are worth giving back.
	leastFragments = units.MiB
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

// futile is the last goal for which a balloon found only fragments, and the least that
// has been available since. Until there is more, another try would find the same.
type futile struct{ target, available int64 }

// reserve is the paper's non-contiguous address space. Mapping units that the balloon
// has and the drive has trimmed are never written again.
func (m *manager) reserve(ctx context.Context, fs *fileSystem, g goal, step *Step) error {
	_, err := m.inflate(ctx, fs, g, step)
	return err
}

// remap reserves, and has the elastic volume close the gaps that this leaves. The
// drive keeps a slot for every segment that the file system can still write to.
func (m *manager) remap(ctx context.Context, fs *fileSystem, g goal, step *Step) error {
	s, err := m.inflate(ctx, fs, g, step)
	if err != nil {
		return err
	}
	freed := s.whole(m.stat.Volume.SegmentBytes)
	if size := m.stat.SizeBytes - freed; size < m.driveSize() {
		return call(ctx, m, control.Shrink, control.ShrinkArgs{Size: size})
	}
	missing, err := m.missingSlots(ctx, fs)
	if err != nil || missing <= freed {
		return err
	}
	size := m.driveSize() + missing - freed
	step.LimitBytes = max(step.LimitBytes, size-step.OtherBytes)
	return fmt.Errorf("%s can write to segments that add up to %s, and the drive has shrunk to %s; delete files to make room for the balloon",
		step.Mount, units.Size(size), units.Size(m.driveSize()))
}

// missingSlots gives the bytes of segments that the balloon must cover, because the
// drive beneath an elastic volume has no room for them.
func (m *manager) missingSlots(ctx context.Context, fs *fileSystem) (int64, error) {
	v := m.stat.Volume
	if v == nil {
		return 0, nil
	}
	needed, err := m.footprint(ctx, fs, v.SegmentBytes, true)
	return needed - v.DriveBytes, err
}

// inflate grows the balloon to suit g, and has the drive trim it.
func (m *manager) inflate(ctx context.Context, fs *fileSystem, g goal, step *Step) (s survey, err error) {
	b := &balloon{root: fs.root, f2fs: step.FileSystem == "f2fs", within: fs.Range}
	defer b.close()
	if err = b.open(); err == nil {
		s, err = b.survey()
	}
	if err != nil {
		return s, err
	}
	if b.identity() != m.discarded.balloon {
		m.discarded.pieces = nil
	}
	unit, before := m.mappingUnit(), s
	record := func(s survey) {
		step.BalloonBytes, step.FragmentBytes = s.whole(1), s.whole(1)-s.whole(unit)
		step.ShrunkBytes, step.LimitBytes = max(0, s.whole(unit)-before.whole(unit)), fs.limit-s.whole(unit)
	}
	record(before)
	free, err := spaceOf(fs.root)
	if err == nil {
		err = g.check(step.LimitBytes, free, step.Mount)
	}
	if err != nil {
		return s, err
	}

	s, err = m.grow(ctx, fs, b, s, g)
	limit := fs.limit - s.whole(unit)
	var refusal error
	if err == nil && g.exact && limit > g.target {
		refusal = fmt.Errorf("%s cannot shrink to %s, as too little of its free space covers whole mapping units of %s; the least is about %s, unless you delete files",
			step.Mount, units.Size(g.target), units.ExactSize(unit), units.Size(limit))
	} else if err == nil && step.Way == Remap && m.stat.Volume == nil {
		refusal = call(ctx, m, control.Elastic, control.None{})
	}
	if refusal != nil {
		return before, errors.Join(refusal, b.truncate(roundUp(before.end, b.step())))
	}
	if err == nil && limit <= g.writeLimit {
		s, err = m.returnFragments(b, s, g)
	}
	if failure := m.discard(ctx, b, s); failure != nil {
		return s, errors.Join(err, failure)
	}
	record(s)
	return s, err
}

// grow stops with no error when the file system has no more to give.
func (m *manager) grow(ctx context.Context, fs *fileSystem, b *balloon, s survey, g goal) (survey, error) {
	missing, err := m.missingSlots(ctx, fs)
	if err != nil {
		return s, err
	}
	unit, most := m.mappingUnit(), fs.Length
	fragments := s.whole(1) - s.whole(unit)
	for range maxGrowths {
		free, err := spaceOf(b.root)
		if err != nil {
			return s, err
		}
		var length int64
		if limit := fs.limit - s.whole(unit); limit > g.writeLimit || !m.futile.holds(g, free) {
			length = g.take(limit, free)
			// A block may complete a unit with older fragments and so free more than its
			// size, or else be one more fragment. So go slowly, until it proves the latter.
			if now := s.whole(1) - s.whole(unit); length > 0 && now >= leastFragments {
				length = max(length/fragmentShare, min((now-fragments)/fragmentShare, g.spare(limit, free)), 1)
			}
		}
		if v := m.stat.Volume; v != nil { // Someone may have removed the balloon that the drive shrank by.
			length = max(length, min(missing-s.whole(v.SegmentBytes), free.available))
		}
		if length = roundUp(min(length, most), b.step()); length == 0 {
			break
		}
		failure := b.grow(roundUp(s.end, b.step()), length)
		if s, err = b.survey(); err != nil {
			return s, err
		}
		if errors.Is(failure, unix.ENOSPC) {
			most = length / 2 / b.step() * b.step()
		} else if failure != nil {
			return s, failure
		}
	}
	return s, nil
}

func (b *balloon) step() int64 {
	if b.f2fs {
		return growthStep
	}
	return fineStep
}

func (f *futile) holds(g goal, s space) bool {
	if f.target != g.target || s.available > f.available+leastFragments {
		*f = futile{}
		return false
	}
	f.available = min(f.available, s.available)
	return true
}

// returnFragments gives the file system back the blocks that free no flash. Their
// mapping units count towards its limit whoever has them.
func (m *manager) returnFragments(b *balloon, s survey, g goal) (survey, error) {
	free, err := spaceOf(b.root)
	if err != nil || b.f2fs { // That cannot punch a pinned file.
		return s, err
	}
	fragments := s.fragments(m.mappingUnit(), free.block)
	if total(fragments) < leastFragments {
		return s, nil
	}
	// They may stay, as on a read-only file system. ext4 counts them free after a commit.
	if b.punch(fragments) == nil && b.commit() == nil {
		if free, err = spaceOf(b.root); err == nil {
			m.futile = futile{g.target, free.available}
		}
	}
	return b.survey()
}

func (m *manager) discard(ctx context.Context, b *balloon, s survey) error {
	unit := units.MiB // No mapping unit is larger.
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
