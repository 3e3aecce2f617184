package ftl

import (
	"slices"
	"time"

	"flashemu/internal/base/private"
)

// snapshotVersion is the version of a Snapshot's JSON.
const snapshotVersion = 1

func init() { private.NewState = func() any { return new(state) } }

// state is what a [private.Snapshot] holds.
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

func (d inside) Snapshot() *private.Snapshot {
	l := d.layer
	return &private.Snapshot{State: &state{
		Version: snapshotVersion, Age: d.age(), Counters: l.counters,
		Superblocks: slices.Clone(l.blocks), Free: slices.Clone(l.freeList),
		Host: l.host, Collected: l.collected, Closings: l.closings, Move: l.move,
		BlockReads: slices.Clone(l.reads), Mapped: l.mapped,
		Size: l.size * oneIf(l.size != l.config.Size), Altering: d.fence.active(),
		Detoured: l.detoured, Assuming: l.assuming && l.wornOut(),
		Leveler: l.config.levelerName(),
	}}
}

func (d inside) Map() (entries []uint32, version uint64) {
	return d.layer.toPhysical, d.layer.mapVersion
}
