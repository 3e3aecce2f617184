package raid

import (
	"flashemu/device"
	"flashemu/internal/base/private"
)

type hooks = private.Hooks[arrayHooks, constructors]

// constructors make and open the arrays that keep records in an image.
type constructors struct{}

func (constructors) Create(q *device.Queue, plan *Plan, id string, store device.Store, members []Member, o Options) (*Array, error) {
	return create(q, plan, id, store, members, o)
}

func (constructors) Open(q *device.Queue, store device.Store, members []Member, o Options) (*Array, error) {
	return reopen(q, store, members, o)
}

func (constructors) Failures(store device.Store) ([]string, error) { return failures(store) }

func (constructors) StoreSize(p *Plan) int64 { return p.storeSize() }

// Labelled gives m with a store for its label.
func (constructors) Labelled(m Member, store device.Store) Member {
	m.labelStore = store
	return m
}

// arrayHooks are the calls that an image needs to keep an array.
type arrayHooks struct{ array *Array }

func (h arrayHooks) Save() error { return h.array.saveProgress() }

func (h arrayHooks) Stamp() error { return h.array.newGeneration() }

func (h arrayHooks) Replaceable(member int, size int64) error {
	return h.array.replaceable(member, size)
}

// ResetCounters makes the array's Counters those of a new one.
func (h arrayHooks) ResetCounters() { *h.array.count = Counters{} }
