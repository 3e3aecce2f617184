// Package wal is a write-ahead log. It makes changes to several files atomic and
// keeps them in order across a power loss, and no change waits for a sync.
//
// A [Log] appends each commit to its file as a record, and leaves the files that it
// is for, the targets, as they are. A view shows a target with those changes. Later
// a checkpoint, in the background, syncs the log, copies the changes into the
// targets, syncs those, and only then lets the records be overwritten.
//
// So whichever unsynced sectors reach the disk, the log opens as it was after some
// commit, and not before the last one that a sync of its file covered.
//
// One goroutine owns a Log and its views. Only a checkpoint's work runs on another.
package wal

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"flashemu/device"
)

const (
	// A batch is the changes of one checkpoint. It may take a share of the room that
	// is free on the host, within these bounds in bytes.
	minBatch   = 512 << 10
	maxBatch   = 256 << 20
	batchShare = 32
	// A checkpoint starts at this share of the largest batch, which leaves the rest
	// for the commits that come while it runs.
	startShare = 8

	// With less room than this on the host, beyond what the log's changes may need, a
	// write has its room in the target set aside before it is accepted.
	nearlyFull = 16 << 20

	// Writes leave this much room set aside past the last record, so that trims can
	// be logged on a full disk. Trims that carry data leave a quarter of it.
	trimRoom = 256 << 10
	// keptRoom is set aside in each segment for as long as the file exists.
	keptRoom = 1 << 20
)

// ErrBusy refuses a commit until a checkpoint has ended. See [Log.Wait].
var ErrBusy = errors.New("the write-ahead log waits for a checkpoint")

// A File holds the log or a target. Two goroutines use it at once, on different bytes.
type File interface {
	device.Store
	Sync() error
	// Reserve has the host set aside room for a range, and changes no byte.
	Reserve(offset, length int64) error
	// HostFree is the bytes that are free on the file's disk.
	HostFree() int64
}

// A Change writes Data to a target or, without Data, zeroes a range of it.
type Change struct {
	Target, Offset, Length int64
	Data                   []byte
}

// Background runs work, at once or on another goroutine, and then done on the
// goroutine that owns the log.
type Background func(work, done func())

// A Log is the changes that have yet to reach their targets for certain.
type Log struct {
	file  File
	views map[int64]*View
	// head is the first record that is still needed, and next is where the next goes.
	head, next position
	blank      bool
	session    uint64
	// reserved is where each segment's room on the host ends.
	reserved [2]int64
	record   []byte // Scratch.

	// active has the changes since the last checkpoint began. sealed has the earlier
	// ones, while that checkpoint runs or after it has failed.
	active, sealed *index
	background     Background
	running, due   bool
	waiting        []func(error)
	// err is the last checkpoint's.
	err error
}

// Open reads the log in a file of FileSize bytes, and changes nothing.
func Open(file File) (*Log, error) {
	l := &Log{
		file: file, views: map[int64]*View{}, session: rand.Uint64(),
		reserved: [2]int64{0, segmentStart(1)}, active: newIndex(), sealed: newIndex(),
	}
	return l, l.load()
}

// Blank reports whether the file holds no log, as it is new or damaged. The first
// change then begins one.
func (l *Log) Blank() bool { return l.blank }

// Start readies the log for changes.
func (l *Log) Start(background Background) error {
	l.background = background
	for segment := range l.reserved {
		// Reads need no room. And a full XFS refuses even what an earlier run has set aside.
		end := segmentStart(segment) + keptRoom
		if l.reserve(segment, end) != nil && !l.blank {
			l.reserved[segment] = end
		}
	}
	// A process that was killed may have left a head that the disk lacks.
	return l.file.Sync()
}

func (l *Log) reserve(segment int, end int64) error {
	from := l.reserved[segment]
	if end <= from {
		return nil
	}
	end += -(end - segmentStart(segment)) & (trimRoom - 1)
	if err := l.file.Reserve(from, end-from); err != nil {
		return err
	}
	l.reserved[segment] = end
	return nil
}

// Commit makes all of the changes or, with an error, none. trims says that they give
// room back on the whole, and so are to be taken on a full disk too.
func (l *Log) Commit(changes []Change, trims bool) error {
	free := l.file.HostFree()
	batch := min(max(free/batchShare, minBatch), maxBatch)
	if l.err == nil && l.active.weight >= batch || l.err != nil && (!trims || !errors.Is(l.err, device.ErrNoSpace)) {
		return ErrBusy
	}
	size, data := recordSize(changes)
	tight := free < nearlyFull+2*(l.active.weight+l.sealed.weight+size)
	var err error
	if tight && !trims {
		err = l.reserveTargets(changes)
	}
	if err == nil {
		err = l.reserveRecord(size, data > 0, trims)
	}
	if err == nil {
		err = l.Append(changes...)
	}
	switch {
	case errors.Is(err, errSegmentFull) && !l.next.first(), errors.Is(err, device.ErrNoSpace) && l.active.zeroed+l.sealed.zeroed > 0:
		return ErrBusy
	case err == nil && (l.active.weight+l.active.zeroed >= batch/startShare || trims && (tight || l.err != nil)):
		l.Checkpoint()
	}
	return err
}

func (l *Log) reserveTargets(changes []Change) error {
	if l.sealed.zeroed > 0 {
		return ErrBusy // The checkpoint could give back the room that is set aside here.
	}
	for _, c := range changes {
		v := l.views[c.Target]
		if v == nil || c.Data == nil {
			continue
		}
		if n, hole := v.file.Extent(c.Offset, c.Length); hole || n < c.Length {
			if err := v.file.Reserve(c.Offset, c.Length); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *Log) reserveRecord(size int64, hasData, trims bool) error {
	segment, end := l.next.segment(), l.next.offset+size
	if end > segmentStart(segment+1)-appendRoom {
		return errSegmentFull
	}
	switch {
	case !trims:
		end += trimRoom
	case hasData:
		end += trimRoom / 4
	default:
		return nil
	}
	err := l.reserve(segment, end)
	if errors.Is(err, device.ErrNoSpace) {
		return fmt.Errorf("%w: %w", errSegmentFull, err)
	}
	return err
}

// Close gives the host back the room of a log whose last checkpoint has left it empty.
func (l *Log) Close() (err error) {
	if l.running || l.head != l.next {
		return errors.New("the write-ahead log still holds changes")
	}
	for segment := range l.reserved {
		err = errors.Join(err, l.file.Zero(segmentStart(segment)+keptRoom, segmentSize-keptRoom))
	}
	return err
}
