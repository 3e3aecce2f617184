package raid

import (
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/wal"
)

type hooks = private.Hooks[arrayHooks, constructors]

// constructors make and open the arrays that keep records in an image.
type constructors struct{}

// Create and Open take the log, if the array is to keep changes. store must then be
// the log's view of RecordsTarget, and each member must read from the view of its own
// target and drop what is written to it.
func (constructors) Create(q *device.Queue, plan *Plan, id string, store device.Store, log *wal.Log, members []Member, o Options) (*Array, error) {
	return create(q, records{header: header{ID: id, Plan: *plan}, store: store, log: log}, members, o)
}

func (constructors) Open(q *device.Queue, store device.Store, log *wal.Log, members []Member, o Options) (*Array, error) {
	return reopen(q, records{store: store, log: log}, members, o)
}

func (constructors) RecordsTarget() int64 { return recordsTarget }

// FirstTarget is the target of a member of a new array.
func (constructors) FirstTarget(member int) int64 { return target(member, 0) }

func (constructors) Roster(store device.Store) ([]rosterEntry, error) { return roster(store) }

func (constructors) NeedsLog(store device.Store) bool { return needsLog(store) }

func (constructors) StoreSize(p *Plan) int64 { return p.storeSize() }

// Labelled gives m with a store for its label.
func (constructors) Labelled(m Member, store device.Store) Member {
	m.labelStore = store
	return m
}

// arrayHooks are the calls that an image needs to keep an array.
type arrayHooks struct{ array *Array }

func (h arrayHooks) Save() error { return h.array.saveProgress() }

// Stamp is the last change to an array, whose log must be empty.
func (h arrayHooks) Stamp() error {
	h.array.records.closed = true
	return h.array.newGeneration()
}

// Successor gives the target of the drive that is to replace a failed member, and a
// function that labels it. Any goroutine may call that, and must before Replace.
func (h arrayHooks) Successor(member int) (int64, func(device.Store) error, error) {
	r := &h.array.records
	l := label{r.ID, member, r.Generation, r.Members[member].Serial + 1}
	return target(member, l.Serial), l.write, r.saveIfDirty()
}

// Held is private.Background's, for a member's request.
func (h arrayHooks) Held(d time.Duration) { h.array.hostWaits.member = d }

// ReportHeld has the array call held as private.Background's, for its own requests.
func (h arrayHooks) ReportHeld(held func(time.Duration)) { h.array.hostWaits.report = held }

func (h arrayHooks) Replaceable(member int, size int64) error {
	return h.array.replaceable(member, size)
}

// FailFor is Fail, with a reason that follows "member N".
func (h arrayHooks) FailFor(member int, why string) error { return h.array.failFor(member, why) }

// Spares reports whether parity would cover the loss of a member.
func (h arrayHooks) Spares(member int) bool { return !h.array.broken(member) }

// SetFront puts f in front of a member's present drive.
func (h arrayHooks) SetFront(member int, f private.Front) { h.array.members[member].front = f }

// ResetCounters makes the array's Counters those of a new one.
func (h arrayHooks) ResetCounters() { *h.array.count = Counters{} }
