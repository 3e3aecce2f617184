package private

import (
	"encoding/json"
	"slices"
	"time"

	"flashemu/device"
)

// A Drive is the hooks of an ftl.Drive.
type Drive interface {
	// Map gives the logical-to-physical (L2P) map, for saving, and a number that changes
	// whenever it does. It is the drive's own table: write to it only before Restore
	// or Recover, to load it. An entry of 0 is an unmapped unit.
	Map() (entries []uint32, version uint64)
	// Snapshot copies the drive's state. Requests may be in flight.
	Snapshot() *Snapshot
	// Restore puts a new drive in the state of a snapshot. Its Map must have been
	// loaded as it stood at that snapshot. After an error the drive is of no use.
	Restore(s *Snapshot) error
	// Recover is Restore after a crash. The snapshot gives wear and counters, or is
	// nil if those are lost. The Map may be empty, or a mix of entries saved at
	// different times. Every unit that it maps, or that has contents, is mapped
	// afterwards; a capacity-variant drive drops those without contents that do not
	// fit.
	Recover(s *Snapshot) error
	// RestoreSize comes before a Recover with no snapshot, for a drive that had shrunk.
	RestoreSize(size int64) error

	// Ager begins to age the drive. It fails until the last one has been closed.
	Ager() (Ager, error)
	// BeginLoad is for a load with no contents on a capacity-variant drive. From now
	// on, what is mapped in the first footprint bytes, and whatever the load writes,
	// counts as data in use. The rest of what preconditioning or aging has mapped is
	// freed as capacity falls.
	BeginLoad(footprint int64)
	// Prefetch tells the drive where coming requests will start. It changes no
	// result. A large map misses the processor's cache on every random lookup, which
	// is most of what a request costs to simulate; looked up together, the misses
	// overlap.
	Prefetch(offsets []int64)

	// Store is the drive's store, or nil if it keeps none. A layer above the drive
	// may look at it, outside the ranges of a Remap under way, and must not change it.
	Store() device.Store
	// Stored is Extent for the contents alone, with the writes that have been submitted.
	// The drive's own also counts what aging has mapped, and serves if it has no store.
	Stored(offset, limit int64) (length int64, hole bool)
	// NextCapacity is what a capacity-variant drive's capacity will be once the
	// superblocks that retire at their next erase have gone. That can come very soon:
	// such an erase frees nothing, so garbage collection goes straight on to the next.
	NextCapacity() int64
	// InUse adds up the mapping units of a capacity-variant drive that touch a range
	// and that the host has written and not trimmed. It gives at most length.
	InUse(offset, length int64) int64
	// BufferedSince describes the run of bytes at offset, of at most limit: writes to
	// them that completed before that time have been programmed.
	BufferedSince(offset, limit int64) (length int64, since device.Time)
	// CountUnsafeShutdown counts a power cut.
	CountUnsafeShutdown()
	// Writable gives the error of a drive that refuses all writes, or nil.
	Writable() error
	// SubmitAll starts the parts of one write, which share no mapping unit. The drive
	// accepts them all or refuses them all.
	SubmitAll(requests []*device.Request)
	// SubmitUnreadable starts a read that will fail. The bytes for which unreadable is
	// true take every retry.
	SubmitUnreadable(r *device.Request, unreadable func(offset, length int64) bool)
	// StallFrom moves the stalls in force so that one begins at t, until the next SetFaults.
	StallFrom(t device.Time)
	// AddedRetention is the RetentionDays of the drive's Stats, and costs less.
	AddedRetention() (days float64)
	// IgnoreRetention has data behave as if AddRetention had not aged it, or undoes that.
	// The added age is saved either way.
	IgnoreRetention(ignore bool)
}

// An Elastic is the hooks of a cvss.Volume.
type Elastic interface {
	// InUse is the drive's, for a range of the volume.
	InUse(offset, length int64) int64
	// Locate gives the drive's address of offset, which is negative if its segment has no
	// slot, and how many bytes from there, up to limit, lie in a row.
	Locate(offset, limit int64) (address, length int64)
}

// A Snapshot is all of a drive's state but its map and its contents. Taking one
// is quick; encoding it, as JSON, can be left to another goroutine.
type Snapshot struct {
	// State is package ftl's own, or its JSON in a snapshot that was decoded.
	State any
}

// MarshalJSON encodes the snapshot.
func (s *Snapshot) MarshalJSON() ([]byte, error) { return json.Marshal(s.State) }

// UnmarshalJSON keeps the text, for Restore or Recover to decode and check.
func (s *Snapshot) UnmarshalJSON(text []byte) error {
	s.State = json.RawMessage(slices.Clone(text))
	return nil
}

// A Mover is a device.Store that moves a range by itself, all at once as far as
// a crash can tell. With any other store, Remap copies and zeroes.
type Mover interface {
	// Move gives dst the bytes of src, and zeroes src. It calls done once, then
	// or later, on the goroutine that owns the drive, which leaves both ranges
	// alone meanwhile. After an error nothing has changed.
	Move(dst, src, length int64, done func(error))
}

// A Background is a device.Store that keeps slow work off the goroutine that owns the
// drive, while a loop serves that.
type Background interface {
	// Begin applies a read, write, trim or write-zeroes to the contents. If that
	// would block it reports pending, and calls w later on the owner's goroutine.
	Begin(r *device.Request, w Waiter) (pending bool, err error)
	// Serving reports whether a loop serves the drive. Soon needs one.
	Serving() bool
	// Soon has that loop call f between replies.
	Soon(f func())
	// Held says that the request about to complete has waited so long for the host,
	// after the model was done with it. 0 follows its completion.
	Held(d time.Duration)
}

// A Waiter waits for a Background's work.
type Waiter interface{ HostDone(err error) }

// Apply does a read, write, trim or write-zeroes on a store, and waits for it.
func Apply(store device.Store, r *device.Request) error {
	switch r.Op {
	case device.Read:
		return store.Read(r.Data, r.Offset)
	case device.Write:
		return store.Write(r.Data, r.Offset)
	}
	if a, ok := store.(Allocator); ok && r.Op == device.WriteZeroes && r.NoHole {
		return a.WriteZeroes(r.Offset, r.Length)
	}
	return store.Zero(r.Offset, r.Length)
}

// An Allocator is a device.Store that may keep an account of the mapping units in use:
// those that the host has written and not trimmed. With any other store, a drive that
// is opened takes them to be the units that are not holes.
type Allocator interface {
	// Allocation has a hole for each unit that is not in use. It is nil if no account
	// is kept.
	Allocation() device.Sparse
	// WriteZeroes is Zero for a range that is in use afterwards.
	WriteZeroes(offset, length int64) error
}

// A Prefetcher can be told where coming requests will start, as a Drive can.
type Prefetcher interface{ Prefetch(offsets []int64) }
