package wal

import (
	"maps"
	"slices"
)

// Wait calls done when a checkpoint has made room, and a commit that gave ErrBusy is
// worth another try. If it could not, done gets the reason. The log then keeps its
// changes, and the next checkpoint tries again.
func (l *Log) Wait(done func(error)) {
	if l.waiting = append(l.waiting, done); !l.running {
		l.Checkpoint()
	}
}

// Stuck gives the error of the last checkpoint, if it failed.
func (l *Log) Stuck() error { return l.err }

// Checkpoint starts to move all changes so far into their targets, as soon as the
// checkpoint before it has ended.
func (l *Log) Checkpoint() {
	if l.due = l.running; l.running {
		return
	}
	waiting := l.waiting
	l.waiting, l.running = nil, true
	if l.head == l.next {
		l.finish(l.head, waiting, nil)
		return
	}
	if len(l.sealed.buckets) == 0 {
		l.active, l.sealed = l.sealed, l.active
	} else {
		for target, e := range l.active.all() {
			l.sealed.add(target, e.start, e.end-e.start, e.at)
		}
	}
	l.active.reset()
	// After a checkpoint that failed or was cut short, both segments are in use.
	if l.next.segment() == l.head.segment() {
		l.next = l.next.switched()
	}
	c := checkpoint{l.file, l.sealed, maps.Clone(l.views), l.next}
	var err error
	l.background(func() { err = c.run() }, func() { l.finish(c.head, waiting, err) })
}

func (l *Log) finish(head position, waiting []func(error), err error) {
	// An error is no answer to those who came later: a trim may have made room since.
	if l.running, l.err = false, err; err == nil {
		l.head = head
		l.sealed.reset()
		waiting, l.waiting = append(waiting, l.waiting...), nil
	}
	for _, done := range waiting {
		done(err)
	}
	if l.due || len(l.waiting) > 0 {
		l.Checkpoint()
	}
}

// A checkpoint has what its work needs, none of which changes meanwhile.
type checkpoint struct {
	log     File
	changes *index
	targets map[int64]*View
	head    position
}

func (c checkpoint) run() error {
	for _, step := range []func() error{c.log.Sync, c.zero, c.copy, c.syncTargets} {
		if err := step(); err != nil {
			return err
		}
	}
	if err := writeHead(c.log, c.head); err != nil {
		return err
	}
	return c.log.Sync()
}

// zero comes before copy, which may need the room.
func (c checkpoint) zero() error {
	for target, e := range c.changes.all() {
		if v := c.targets[target]; v != nil && e.at == zeros {
			if err := v.file.Zero(e.start, e.end-e.start); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c checkpoint) copy() error {
	var buffer []byte
	for target, e := range c.changes.all() {
		v := c.targets[target]
		if v == nil || e.at == zeros {
			continue
		}
		buffer = slices.Grow(buffer[:0], int(e.end-e.start))[:e.end-e.start]
		if err := c.log.Read(buffer, e.at); err != nil {
			return err
		}
		if err := v.file.Write(buffer, e.start); err != nil {
			return err
		}
	}
	return nil
}

func (c checkpoint) syncTargets() error {
	for _, target := range slices.Sorted(maps.Keys(c.targets)) {
		if err := c.targets[target].file.Sync(); err != nil {
			return err
		}
	}
	return nil
}
