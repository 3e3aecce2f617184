// Package raid makes one RAID 5 or RAID 6 volume of unequal drives, after paRAID
// (Jiao, "Towards the Next Generation of Storage Stack for NAND Flash
// Memory-Based Systems", chapter 6).
//
// A [Plan] cuts the drives into stripes, and a [Group] is a run of stripes on
// the same drives. An [Array] serves a plan as a device.Device, on one [Member]
// for each drive.
//
// Inside, a chunk is a piece of the volume and a slot is a place for one in a
// stripe. Chunk n lies in slot n until it migrates. The columns of a stripe are
// its slots and then its parity. A job is a host's request, and an op is the
// part of a job, a migration, a rebuild or a scrub that lies in one stripe.
//
// An array in an image has a write-ahead log, which stands for a controller's
// non-volatile memory. Each op's data and parity go there as one commit, in order
// with the array's own records, so a kill or a power loss leaves no stripe half
// written. The members then take the writes for their time and wear alone.
package raid
