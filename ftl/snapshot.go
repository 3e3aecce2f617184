package ftl

import (
	"encoding/json"
	"slices"
	"time"

	"flashemu/internal/base/private"
)

// snapshotVersion is the version of a Snapshot's JSON.
const snapshotVersion = 1

// state is what a [private.Snapshot] holds.
type state struct {
	Version     int            `json:"version"`
	Age         time.Duration  `json:"age_ns"`
	Counters    counters       `json:"counters"`
	Superblocks []superblock   `json:"superblocks"`
	Free        []superblockID `json:"free"`
	Host        writePointer   `json:"host"`
	Collected   writePointer   `json:"collected"`
	Closings    int64          `json:"closings"`
	Relocation  relocation     `json:"move"`
	BlockReads  []uint32       `json:"block_reads"`
	Mapped      int64          `json:"mapped"`
	// Size is 0 until the drive has shrunk.
	Size int64 `json:"size,omitempty"`
	// AdminPending says that a remap or a shrink is under way.
	AdminPending bool `json:"altering,omitempty"`
	FreePickUsed bool `json:"detoured,omitempty"`
	// SyntheticLoad says that a load with no contents has worn the drive out.
	SyntheticLoad bool `json:"assuming,omitempty"`
	// Leveler is the policy that the superblocks' Cold and Mark belong to.
	Leveler string `json:"leveler,omitempty"`
}

// stateOf gives a snapshot's state, decoding it if it came from a file.
func stateOf(s *private.Snapshot) (*state, error) {
	text, encoded := s.State.(json.RawMessage)
	if !encoded {
		return s.State.(*state), nil
	}
	saved := new(state)
	return saved, json.Unmarshal(text, saved)
}

func (d driveHooks) Snapshot() *private.Snapshot {
	m := d.mapper
	return &private.Snapshot{State: &state{
		Version: snapshotVersion, Age: d.age(), Counters: m.counters,
		Superblocks: slices.Clone(m.blocks), Free: slices.Clone(m.freeList),
		Host: m.hostPointer, Collected: m.gcPointer, Closings: m.closings, Relocation: m.relocation,
		BlockReads: slices.Clone(m.reads), Mapped: m.mapped,
		Size: m.size * oneIf(m.size != m.config.Size), AdminPending: d.fence.active(),
		FreePickUsed: m.freePickUsed, SyntheticLoad: m.syntheticLoad && m.wornOut(),
		Leveler: m.config.levelerName(),
	}}
}

func (d driveHooks) Map() (entries []uint32, version uint64) {
	return d.mapper.l2p, d.mapper.mapVersion
}
