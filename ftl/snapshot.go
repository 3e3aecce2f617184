package ftl

import (
	"encoding/json"
	"slices"
	"time"
)

// snapshotVersion is the version of a Snapshot's JSON.
const snapshotVersion = 1

// A Snapshot is all of a drive's state but its map and its contents. Taking one
// is quick; encoding it, as JSON, can be left to another goroutine.
type Snapshot struct{ state state }

type state struct {
	Version     int            `json:"version"`
	Age         time.Duration  `json:"age_ns"`
	Counters    counters       `json:"counters"`
	Superblocks []superblock   `json:"superblocks"`
	Free        []superblockID `json:"free"`
	Host        writePoint     `json:"host"`
	Collected   writePoint     `json:"collected"`
	Closings    int64          `json:"closings"`
	Move        move           `json:"move"`
	BlockReads  []uint32       `json:"block_reads"`
	Mapped      int64          `json:"mapped"`
	// Size is 0 until the drive has shrunk.
	Size int64 `json:"size,omitempty"`
	// Altering says that a remap or a shrink is under way.
	Altering bool `json:"altering,omitempty"`
	Detoured bool `json:"detoured,omitempty"`
	// Assuming says that a load with no contents has worn the drive out.
	Assuming bool `json:"assuming,omitempty"`
	// Leveler is the policy that the superblocks' Cold and Mark belong to.
	Leveler string `json:"leveler,omitempty"`
}

// Snapshot copies the drive's state. Requests may be in flight.
func (d *Drive) Snapshot() *Snapshot {
	l := d.layer
	return &Snapshot{state{
		Version: snapshotVersion, Age: d.age(), Counters: l.counters,
		Superblocks: slices.Clone(l.blocks), Free: slices.Clone(l.freeList),
		Host: l.host, Collected: l.collected, Closings: l.closings, Move: l.move,
		BlockReads: slices.Clone(l.reads), Mapped: l.mapped,
		Size: l.size * oneIf(l.size != l.config.Size), Altering: d.fence.active(),
		Detoured: l.detoured, Assuming: l.assuming && l.wornOut(),
		Leveler: l.config.levelerName(),
	}}
}

// MarshalJSON encodes the snapshot.
func (s *Snapshot) MarshalJSON() ([]byte, error) { return json.Marshal(&s.state) }

// UnmarshalJSON decodes a snapshot. Restore checks it.
func (s *Snapshot) UnmarshalJSON(text []byte) error { return json.Unmarshal(text, &s.state) }

// Map gives the logical-to-physical map, for saving, and a number that changes
// whenever it does. It is the drive's own table: write to it only before Restore
// or Recover, to load it. An entry of 0 is an unmapped unit.
func (d *Drive) Map() (entries []uint32, version uint64) {
	return d.layer.toPhysical, d.layer.mapVersion
}
