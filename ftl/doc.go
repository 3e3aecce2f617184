// Package ftl is a whole SSD: a page-mapped flash translation layer over
// package flash. A [Drive] is a device.Device built from a [Config]. It reports
// its [Stats] and takes [Faults].
// A [Policy] makes its capacity variant (variant.go, claims.go).
//
// The drive maps units (pages, or parts of pages) into superblocks: one block
// from every plane, filled, collected and erased together.
//
// Inside are two halves. The layer (mapping.go, superblock.go, gc.go,
// wearlevel.go) holds the map and its policies, and knows no queue: each of its
// steps takes effect at once and leaves it consistent. The Drive (read.go,
// write.go, buffer.go, background.go) takes those steps for the host, and issues
// the flash operations that they cost. Preconditioning and aging take the same
// steps with no flash operations, so they can run between any two events.
package ftl
