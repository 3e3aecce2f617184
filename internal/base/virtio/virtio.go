// Package virtio holds what both ends of a vhost-user-blk connection share: the
// [Message] of QEMU's vhost-user protocol, and from the VIRTIO 1.2 specification the
// split [Ring] (section 2.7) and the block device's requests (section 5.2). It is for
// little-endian hosts.
package virtio

import "encoding/binary"

// Feature bits of the device.
const (
	FeatureSizeMax     = 1 << 1
	FeatureSegMax      = 1 << 2
	FeatureReadOnly    = 1 << 5
	FeatureBlockSize   = 1 << 6
	FeatureFlush       = 1 << 9
	FeatureTopology    = 1 << 10
	FeatureMultiQueue  = 1 << 12
	FeatureDiscard     = 1 << 13
	FeatureWriteZeroes = 1 << 14
	FeatureIndirect    = 1 << 28
	FeatureEventIndex  = 1 << 29
	// FeatureProtocol is vhost-user's, and says that there are protocol features.
	FeatureProtocol = 1 << 30
	FeatureVersion1 = 1 << 32
)

// Types of request.
const (
	TypeRead        = 0
	TypeWrite       = 1
	TypeFlush       = 4
	TypeGetID       = 8
	TypeDiscard     = 11
	TypeWriteZeroes = 13
)

// A request's last byte is its status.
const (
	StatusOK = iota
	StatusIOError
	StatusUnsupported
)

const (
	// HeaderSize is that of a request's type, priority and sector.
	HeaderSize = 16
	// RangeSize is that of a discard's or a write-zeroes' sector, count and flags.
	RangeSize = 16
	// FlagUnmap lets write-zeroes deallocate.
	FlagUnmap = 1
	// IDSize is that of the answer to TypeGetID.
	IDSize = 20
	// EmulatorID is flashemu's answer to it.
	EmulatorID = "flashemu"
)

// Config is a block device's configuration space. Its sectors have 512 bytes.
type Config struct {
	Sectors                 uint64
	SizeMax, SegMax         uint32
	_                       [4]byte // geometry
	BlockSize               uint32
	PhysicalBlockExponent   uint8
	_                       uint8
	MinIOBlocks             uint16
	_                       uint32
	Writeback               uint8
	_                       uint8
	Queues                  uint16
	MaxDiscardSectors       uint32
	MaxDiscardRanges        uint32
	DiscardAlignmentSectors uint32
	MaxZeroesSectors        uint32
	MaxZeroesRanges         uint32
	ZeroesMayUnmap          uint8
	_                       [3]byte
}

// Order is the byte order of everything here.
var Order = binary.LittleEndian
