// Package fusefile shows a paced device as one FUSE file, for a loop device to
// sit on. A [File] is the file system and its connection to the kernel. It is
// mounted nowhere, so a killed server leaves no mount for anyone to trip over.
//
// It speaks the protocol of /dev/fuse itself, as a port of the pacer. A FUSE
// library gives each request a goroutine, which the pacer would have to wake at
// the modelled moment: that costs time, and the cost would come after lateness
// is recorded. Here the pacer's own goroutine writes the reply, and a request
// allocates nothing.
//
// What the kernel does above the file (drivers/block/loop.c, fs/fuse/file.c):
//
//   - Reads and writes of a loop device with direct I/O become background
//     requests, if the connection has FUSE_ASYNC_DIO. max_background, 12 unless
//     raised, bounds how many are out. A write holds the inode's lock only while
//     it is queued, so writes overlap too.
//   - A flush becomes fsync. A discard becomes fallocate with PUNCH_HOLE, and so
//     does write-zeroes unless it must not unmap, when it is ZERO_RANGE. The loop
//     device's worker waits for each of these, holding the inode's lock. So all
//     writes wait too, as do the reads that share the worker, which is one to a cgroup.
//   - FUA becomes a write and then a flush.
package fusefile
