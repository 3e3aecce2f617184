// Package nvmm is flash used as main memory, after the paper on Non-Volatile
// Main Memory. A [Volume] is a device.Device that puts a DRAM cache before a
// drive and keeps old versions, so that it can go back to the checkpoint that a
// [Token] names. A [Memory] gives a volume the paper's seven calls.
//
// A volume is made of segments, the parts of its 64 KiB pages that are cached,
// written and versioned on their own. Each lies in a slot of the drive, which
// has spare slots for old versions.
//
// Inside are two halves. The page table (table.go, contents.go, records.go,
// sums.go, recover.go) stores a request's bytes before it completes, so no crash
// loses what was acknowledged. The cache (cache.go, transfer.go) holds no bytes: it
// decides when a request completes, and what the drive is asked to do.
package nvmm
