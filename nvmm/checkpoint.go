package nvmm

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"flashemu/device"
)

// undoStep is how many versions a rollback undoes in one event.
const undoStep = 1024

// A Token names a checkpoint of one volume.
type Token string

// tokenForm has the volume's ID, the checkpoint's number and its tag.
const tokenForm = "%08x-%d-%08x"

// ErrToken is matched by the error for a token that is malformed, foreign or
// expired. Nothing has changed then.
var ErrToken = errors.New("cannot roll back")

func (v *Volume) token(m savedCheckpoint) Token {
	return Token(fmt.Sprintf(tokenForm, v.header.ID, m.Number, m.Tag))
}

// find gives the index of a token's checkpoint.
func (v *Volume) find(token Token) (int, error) {
	var id, tag uint32
	var number uint64
	text, checkpoints := strings.ToLower(strings.TrimSpace(string(token))), v.table.checkpoints
	if _, err := fmt.Sscanf(text, tokenForm, &id, &number, &tag); err != nil || fmt.Sprintf(tokenForm, id, number, tag) != text {
		return 0, fmt.Errorf("%w: %.60q is not a token; a checkpoint gives one like 5d41402a-1-bc4b2a76", ErrToken, token)
	}
	i := slices.IndexFunc(checkpoints, func(m checkpoint) bool { return m.Number == number })
	switch {
	case id != v.header.ID || number == 0 || number > v.header.Taken || i >= 0 && checkpoints[i].Tag != tag:
		return 0, fmt.Errorf("%w: %s is not a checkpoint of this drive", ErrToken, text)
	case i >= 0:
		return i, nil
	case len(checkpoints) > 0 && number > checkpoints[0].Number:
		return 0, fmt.Errorf("%w: checkpoint %s has expired, as a rollback went back past it", ErrToken, text)
	}
	return 0, fmt.Errorf("%w: checkpoint %s has expired; a higher memory.history keeps them for longer", ErrToken, text)
}

// checkToken gives the error for which Rollback would refuse a token now, or nil.
func (v *Volume) checkToken(token Token) error {
	_, err := v.find(token)
	return err
}

// A job has the volume to itself: it starts when the requests before it have
// ended, and later ones wait.
type job struct {
	run        func()
	afterSweep bool
	started    bool
}

func (v *Volume) addJob(j *job) {
	v.jobs = append(v.jobs, j)
	v.nextJob()
}

func (v *Volume) nextJob() {
	if len(v.jobs) == 0 || v.jobs[0].started {
		return
	}
	v.holding = true
	if j := v.jobs[0]; v.active == 0 && (!j.afterSweep || !v.sweeper.busy) {
		j.started = true
		j.run()
	}
}

func (v *Volume) startHeld() {
	v.holding = false
	for _, r := range v.held {
		v.start(r)
	}
	clear(v.held)
	v.held = v.held[:0]
}

func (v *Volume) endJob() {
	v.jobs = slices.Delete(v.jobs, 0, 1)
	v.startHeld()
	v.nextJob()
}

// Checkpoint is the paper's sync. It writes the dirty segments to flash, and gives
// a durable token for the contents with every request submitted so far, unless that
// is waiting for an earlier checkpoint or rollback. It calls done from a later
// event.
func (v *Volume) Checkpoint(done func(Token, error)) {
	finish := func(token Token, err error) {
		v.endJob()
		v.queue.After(0, device.EventFunc(func() { done(token, err) }))
	}
	flushed := func(r *device.Request) {
		if err := cmp.Or(r.Err, v.failure); err != nil {
			finish("", err)
			return
		}
		token := v.addCheckpoint()
		v.startHeld() // Requests need not wait for the host's disk.
		v.commit(func(err error) {
			if err != nil {
				token = ""
			}
			finish(token, err)
		})
	}
	v.addJob(&job{run: func() { v.start(&device.Request{Op: device.Flush, Done: flushed}) }})
}

func (v *Volume) addCheckpoint() Token {
	t := &v.table
	if len(t.checkpoints) == MaxCheckpoints {
		v.dropOldest()
	}
	v.header.Taken++
	m := savedCheckpoint{State: t.now, Number: v.header.Taken, Tag: uint32(mix(mix(v.opts.Nonce) + v.header.Taken))}
	t.checkpoints = append(t.checkpoints, checkpoint{m, t.head})
	return v.token(m)
}

// Rollback brings the contents back to a checkpoint, which stays, and expires the
// later ones. It copies no data, and a crash leaves it done or not begun. It calls
// done from a later event.
func (v *Volume) Rollback(token Token, done func(error)) {
	finish := func(err error) {
		v.endJob()
		v.queue.After(0, device.EventFunc(func() { done(err) }))
	}
	// The header has room for one range of undone records, so the sweeper must have
	// cleared the last.
	v.addJob(&job{afterSweep: true, run: func() {
		i, err := v.find(token)
		if err == nil && v.sweepErr != nil {
			err = fmt.Errorf("the page table must be opened again before a rollback: %w", v.sweepErr)
		}
		if err = cmp.Or(err, v.failure); err != nil {
			finish(err)
			return
		}
		t := &v.table
		t.checkpoints = t.checkpoints[:i+1]
		v.header.UndoneFrom, v.header.UndoneTo = t.checkpoints[i].State.Sequence, t.now.Sequence
		freed := span{t.checkpoints[i].at, t.head, true}
		v.undo(freed.from, func(err error) {
			if err == nil {
				v.sweeper.add(freed)
			}
			finish(err)
		})
	}})
}

// undo takes the table back to a position, at one access of the DRAM for each
// version, and commits it.
func (v *Volume) undo(to position, done func(error)) {
	if v.undoing = v.table.head > to; !v.undoing {
		v.commit(done)
		return
	}
	n := min(undoStep, v.table.head-to)
	for range n {
		v.cache.forget(v.table.undo(), 1)
	}
	v.queue.After(time.Duration(n)*v.config.AccessTime, device.EventFunc(func() { v.undo(to, done) }))
}
