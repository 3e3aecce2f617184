package control

import (
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/fault"
	"flashemu/internal/result"
)

const (
	needsArray   = "this applies to an array, and this is one drive"
	needsMemory  = "this drive keeps no old versions; checkpoints need one that was made with --set memory.cache_size=SIZE"
	needsBare    = " is for a single drive that hosts address directly; here a layer above the drives owns their addresses"
	needsOne     = "an array's drives have a fixed capacity"
	needsVariant = "only a drive whose capacity falls can be managed; make one with --set ftl.capacity=variant"
)

// ErrFixedCapacity refuses what needs a capacity-variant drive.
var ErrFixedCapacity = usage.Errorf(needsVariant)

// The server's own verbs. Package aging defines one more.
var (
	// Stat gives the state and the counters.
	Stat = Verb[StatArgs, result.Stat]{"stat"}
	// Follow lasts until the capacity manager hangs up. Its progress is the drive's
	// next capacity in bytes: at once, whenever that changes, and when aging waits
	// for the manager. One client at a time may follow.
	Follow = Verb[None, None]{"follow"}
	// Followed tells how far the manager has shrunk the file system.
	Followed = Verb[FollowedArgs, None]{"followed"}
	// Play starts a scenario of faults, and lists those in force.
	Play = Verb[fault.Source, []string]{"scenario"}
)

// The verbs that a layer of the stack answers. One whose result is a Stat answers
// once its change is durable.
var (
	// Inject changes the faults, and lists those in force.
	Inject = layerVerb[fault.Fault, []string](Route{Name: "fault"})

	// PowerCut fails all I/O until PowerOn, and answers when what is lost has gone.
	PowerCut = layerVerb[PowerCutArgs, result.PowerCut](Route{Name: "power-cut", Addressed: true})
	// PowerOn also starts the rebuild of members that had no power.
	PowerOn = layerVerb[PowerOnArgs, result.Stat](Route{Name: "power-on", Addressed: true})

	// Remap moves data within a drive, and programs no page.
	Remap = layerVerb[RemapArgs, result.Stat](Route{Name: "remap", Addressed: true, Rewrites: true, Refusal: "remap" + needsBare})
	// Shrink lowers a drive's size.
	Shrink = layerVerb[ShrinkArgs, result.Stat](Route{Name: "shrink", Addressed: true, Rewrites: true, Refusal: "shrink" + needsBare})
	// Discard trims ranges that the host will not write again.
	Discard = layerVerb[DiscardArgs, None](Route{Name: "discard", Addressed: true, Rewrites: true})
	// InUse gives the bytes of a capacity-variant drive's data that lie in some ranges.
	InUse = layerVerb[InUseArgs, int64](Route{Name: "in-use", Addressed: true, Refusal: needsVariant})
	// Elastic puts an elastic volume on a capacity-variant drive, for good.
	Elastic = layerVerb[None, result.Stat](Route{Name: "elastic", Addressed: true, Rewrites: true, Refusal: needsVariant})
	// Retire changes when a capacity-variant drive retires superblocks.
	Retire = layerVerb[RetireArgs, result.Stat](Route{Name: "retire", Refusal: needsOne})
	// Report takes a manager's word on whether the file system followed the capacity.
	Report = layerVerb[ReportArgs, result.Stat](Route{Name: "report", Refusal: needsOne})

	// Fail takes the member with that number out of its array.
	Fail = layerVerb[int, result.Stat](Route{Name: "fail", Refusal: needsArray})
	// Replace gives a failed member a new drive and starts its rebuild, or resumes a
	// rebuild that has stalled. Its progress is the share rebuilt.
	Replace = layerVerb[Replacement, Replaced](Route{Name: "replace", Refusal: needsArray})
	// Scrub checks an array's parity. Its progress is the share checked.
	Scrub = layerVerb[ScrubArgs, result.Scrub](Route{Name: "scrub", Refusal: needsArray})

	// Checkpoint keeps the present contents of a flash memory, durably.
	Checkpoint = layerVerb[None, Token](Route{Name: "checkpoint", Rewrites: true, Refusal: needsMemory})
	// Rollback returns a flash memory to a checkpoint, durably.
	Rollback = layerVerb[Token, Token](Route{Name: "rollback", Rewrites: true, Refusal: needsMemory})
)

// PowerCutArgs are the arguments of [PowerCut].
type PowerCutArgs struct {
	// Lose is one of power.Choices, or "" for what the profile implies.
	Lose string `json:"lose,omitempty"`
	Seed uint64 `json:"seed,omitempty"`
	// Member picks one drive of an array.
	Member *int `json:"member,omitempty"`
}

// PowerOnArgs are the arguments of [PowerOn].
type PowerOnArgs struct {
	Member *int `json:"member,omitempty"`
}

// A Token names a checkpoint.
type Token struct {
	Token string `json:"token"`
}

// A Replacement is the arguments of [Replace].
type Replacement struct {
	Member int `json:"member"`
	// Profile is the new drive's, as TOML. Without it the drive is like the old
	// one when that was made.
	Profile string `json:"profile,omitempty"`
	// Wait holds the answer until the rebuild has ended.
	Wait bool `json:"wait,omitempty"`
}

// Replaced is the result of [Replace].
type Replaced struct {
	result.Membership
	// OldFolder is where the old drive's files now lie, if it had any.
	OldFolder string `json:"old_folder,omitempty"`
}

// ScrubArgs are the arguments of [Scrub].
type ScrubArgs struct {
	// Check only counts what is wrong.
	Check bool `json:"check,omitempty"`
	// Wait holds the answer until the scrub has ended.
	Wait bool `json:"wait,omitempty"`
}

// StatArgs are the arguments of [Stat].
type StatArgs struct {
	EraseCounts bool `json:"erase_counts,omitempty"`
}

// RemapArgs are the arguments of [Remap], in bytes.
type RemapArgs struct {
	Dst    int64 `json:"dst"`
	Src    int64 `json:"src"`
	Length int64 `json:"length"`
}

// ShrinkArgs are the arguments of [Shrink].
type ShrinkArgs struct {
	Size int64 `json:"size"`
}

// RetireArgs are the arguments of [Retire]. What is nil stays as it is.
type RetireArgs struct {
	RBER *float64 `json:"rber,omitempty"`
	// RetryLimit is -1 for none.
	RetryLimit *int `json:"retry_limit,omitempty"`
}

// ReportArgs are the arguments of [Report], by which a manager says how
// its shrinking of the file system went. A failure keeps the drive in degraded
// mode until a success is reported.
type ReportArgs struct {
	Failed bool `json:"failed"`
}

// FollowedArgs are the arguments of [Followed].
type FollowedArgs struct {
	// Capacity is how far the follower is prepared. Aging waits while the drive's
	// next capacity is less.
	Capacity int64 `json:"capacity"`
	// Stuck says that the follower can shrink no further, which ends aging.
	Stuck bool `json:"stuck,omitempty"`
}

// DiscardArgs are the arguments of [Discard], which trims ranges that the
// host will not write again.
type DiscardArgs struct {
	Ranges []Range `json:"ranges"`
}

// InUseArgs are the arguments of [InUse].
type InUseArgs struct {
	Ranges []Range `json:"ranges"`
	// Segments counts an elastic volume's segment in full if it holds any data.
	Segments bool `json:"segments,omitempty"`
}

// A Range is bytes of the exported device.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}
