// Package ftl is a whole SSD: a page-mapped flash translation layer over
// package flash. A [Drive] is a device.Device built from a [Config]. It reports
// its [Stats] and takes [Faults].
// A [Policy] makes its capacity variant (variant.go, allocation.go).
//
// The drive maps units (pages, or parts of pages) into superblocks: one block
// from every plane, filled, collected and erased together. A relocation moves
// a victim superblock's valid units elsewhere and erases it, for garbage
// collection (GC), wear levelling or refresh.
//
// Inside are two halves. The mapper (mapper.go, superblock.go, gc.go, wearlevel.go)
// holds the logical-to-physical (L2P) map, its inverse (P2L) and the policies. It
// has no timing: each of its steps takes effect at once and leaves it consistent.
// The Drive (read.go, write.go, buffer.go, background.go) takes those steps for the
// host, and issues the flash operations that they cost. Preconditioning and aging
// take the same steps with no flash operations, so they can run between any two
// events.
package ftl
