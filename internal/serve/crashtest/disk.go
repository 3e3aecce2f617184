package crashtest

import (
	"sort"
	"sync/atomic"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/emu/power"
	"flashemu/internal/emu/stack"
)

// A stateStore shows a state, and copies nothing to do so. It is not for writing.
type stateStore struct {
	// Store has the contents from before the run.
	device.Store
	history *history
	spans   []power.Span
}

// source gives the write that has the bytes at offset, or nil, and for how far it does.
func (s stateStore) source(offset, limit int64) (*write, int64) {
	i := sort.Search(len(s.spans), func(i int) bool { return s.spans[i].Offset+s.spans[i].Length > offset })
	if i == len(s.spans) {
		return nil, limit
	}
	span := s.spans[i]
	if span.Offset > offset {
		return nil, min(limit, span.Offset-offset)
	}
	return &s.history.writes[span.Kept], min(limit, span.Offset+span.Length-offset)
}

func (s stateStore) Read(p []byte, offset int64) (err error) {
	for len(p) > 0 && err == nil {
		w, n := s.source(offset, int64(len(p)))
		switch {
		case w == nil:
			err = s.Store.Read(p[:n], offset)
		case w.op == device.Write:
			err = s.history.data.Read(p[:n], w.data+offset-w.offset)
		default:
			clear(p[:n])
		}
		p, offset = p[n:], offset+n
	}
	return err
}

func (s stateStore) Extent(offset, limit int64) (int64, bool) {
	w, n := s.source(offset, limit)
	if w == nil {
		return s.Store.Extent(offset, n)
	}
	return n, w.op != device.Write
}

// A storeDevice answers from a store, and takes no time.
type storeDevice struct {
	device.Store
	queue *device.Queue
	size  int64
}

func (d storeDevice) Size() int64 { return d.size }

func (d storeDevice) Submit(r *device.Request) {
	err := r.Check(d.size)
	if err == nil && r.Op != device.Flush && r.Length > 0 {
		err = private.Apply(d.Store, r)
	}
	d.queue.Complete(r, err)
}

// stateAccess is what the checks have done to their states.
type stateAccess struct {
	read atomic.Bool
	// failure is the first of the host's files beneath a state. No check is to blame for it.
	failure atomic.Pointer[error]
}

// A watchedStore is a state that a check uses.
type watchedStore struct {
	device.Store
	*stateAccess
}

func (s watchedStore) note(err error) error {
	if err != nil {
		s.failure.CompareAndSwap(nil, &err)
	}
	return err
}

func (s watchedStore) Read(p []byte, offset int64) error {
	s.read.Store(true)
	return s.note(s.Store.Read(p, offset))
}

func (s watchedStore) Write(p []byte, offset int64) error { return s.note(s.Store.Write(p, offset)) }
func (s watchedStore) Zero(offset, length int64) error    { return s.note(s.Store.Zero(offset, length)) }

// stackStore shows a stack's contents. It is not for writing.
type stackStore struct {
	store.Frozen
	stack *stack.Stack
}

func (s stackStore) Read(p []byte, offset int64) error        { return s.stack.Peek(p, offset) }
func (s stackStore) Extent(offset, limit int64) (int64, bool) { return s.stack.Extent(offset, limit) }

// A disk is what the commands see: the drive itself for the setup and the run, and then
// one state after another. It belongs to the loop's goroutine.
type disk struct {
	stack.Device
	// history is set while the run is being recorded.
	history  *history
	inFlight int
}

func (d *disk) Submit(r *device.Request) {
	done, ended := r.Done, func() {}
	if d.history != nil && r.Check(d.Size()) == nil {
		ended = d.history.begin(r)
	}
	d.inFlight++
	r.Done = func(r *device.Request) {
		d.inFlight--
		ended()
		r.Done = done
		done(r)
	}
	d.Device.Submit(r)
}
