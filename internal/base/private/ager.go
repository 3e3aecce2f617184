package private

// An Ager wears a drive with no clock, and never touches its contents. It
// simulates writes, shows what they do to each slot, and takes predicted erases
// in place of further writes. Each call is short, and may come
// between any two of the drive's events.
//
// A slot is a superblock's worth of data, numbered from 0. It keeps its number
// when the wear leveller moves it to another superblock.
type Ager interface {
	// Sizes gives the bytes of a mapping unit, and the units of a superblock.
	Sizes() (unit, superblock int64)
	// Footprint says what the load writes to: the first so many bytes or, with 0,
	// whatever it turns out to. On a capacity-variant drive that holds no host's data,
	// that counts as the data in use, as after Drive.BeginLoad.
	Footprint(bytes int64)
	// Write writes some of units, which are numbers of mapping units, or else makes
	// room for them. It gives how many it wrote. Credit counts the host's requests.
	Write(units []uint32) int
	// Credit adds write requests and their bytes to the host's counters, and to the
	// flash's the units that predicted erases stand for.
	Credit(requests, bytes int64, predicted Flow)
	// Read fills r.
	Read(r *Reading)
	// Slots appends each slot to list.
	Slots(list []Slot) []Slot
	// Settle reports whether the drive has no relocation to do, and otherwise advances
	// one by a step. A drive that is worn out never settles.
	Settle() bool
	// Collect takes one predicted garbage collection of a slot, with the allocation
	// and the levelling that follow from it, and reports whether it did. It lists,
	// until the next call, the slots that levelling has erased besides. An erase that
	// retires a superblock is never predicted: it begins a real relocation instead. So
	// does the levelling of a slot that is marked in keep, which may be nil.
	//
	// Settle must have reported true since the drive last did anything else.
	Collect(slot int, keep []bool) (levelled []int, ok bool)
	// Erase is Collect for a prediction that has allocation and levelling in it
	// already. It wears the superblock that holds the slot.
	Erase(slot int) bool
	// Close ends the aging.
	Close()
}

// A Flow is mapping units written to flash, by cause.
type Flow struct{ Host, GC, Levelling int64 }

// A Reading is what an Ager sees of the drive as a whole.
type Reading struct {
	Written Flow
	// Erases is the sum of all erase counts, and Predicted the part of it that
	// was not simulated. Collections counts those since the Ager began.
	Erases, Predicted, Collections int64
	Retired                        int64 // superblocks
	// Mapped and Unmapped are units. Spare is the units in service that hold no
	// data, on which write amplification (WAF) depends.
	Mapped, Unmapped, Spare int64
	WornOut                 bool
	// Crowded says that more aging would take a variant capacity below the data
	// that a host has written.
	Crowded bool
}

// A Slot is what an Ager sees of one superblock's worth of data.
type Slot struct {
	// Collections counts those since the Ager began, and Garbage is the units
	// invalidated since the last. Reclaimed is the garbage that levelling
	// has freed in that time.
	Collections, Garbage, Reclaimed int64
	// Erases and Retired are of the superblock that holds the slot now.
	Erases  int64
	Retired bool
}
