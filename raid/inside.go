package raid

import (
	"flashemu/device"
	"flashemu/internal/base/private"
)

// door leads the rest of this module to an array's inside.
type door = private.Door[inside]

// inside is what keeping an array in an image takes. The methods with no named
// receiver need no array, and work on the inside of a zero one.
type inside struct{ array *Array }

func (inside) Create(q *device.Queue, plan *Plan, id string, store device.Store, members []Member, o Options) (*Array, error) {
	return create(q, plan, id, store, members, o)
}

func (inside) Open(q *device.Queue, store device.Store, members []Member, o Options) (*Array, error) {
	return reopen(q, store, members, o)
}

func (inside) Failures(store device.Store) ([]string, error) { return failures(store) }

func (inside) StoreSize(p *Plan) int64 { return p.storeSize() }

// Labelled gives m with a store for its label.
func (inside) Labelled(m Member, store device.Store) Member {
	m.labelStore = store
	return m
}

func (in inside) Save() error { return in.array.saveProgress() }

func (in inside) Stamp() error { return in.array.stamp() }

func (in inside) Replaceable(member int, size int64) error { return in.array.replaceable(member, size) }

// ResetCounters makes the array's Counters those of a new one.
func (in inside) ResetCounters() { *in.array.count = Counters{} }
