package control

// These are a capacity manager's verbs, beside "shrink" and "report".
//
// "follow" has no arguments, and lasts until the client hangs up. Its progress is
// the drive's next capacity in bytes, at once, whenever that changes, and when aging
// waits for the client: see FollowedArgs. One client at a time may follow.
//
// "elastic" has no arguments. It puts an elastic volume on the drive, for good.

// FollowedArgs are the arguments of the verb "followed".
type FollowedArgs struct {
	// Capacity is how far the follower is prepared. Aging waits while the drive's
	// next capacity is less.
	Capacity int64 `json:"capacity"`
	// Stuck says that the follower can shrink no further, which ends aging.
	Stuck bool `json:"stuck,omitempty"`
}

// DiscardArgs are the arguments of the verb "discard", which trims ranges that the
// host will not write again.
type DiscardArgs struct {
	Ranges []Range `json:"ranges"`
}

// A Range is bytes of the exported device.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}
