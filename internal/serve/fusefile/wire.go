package fusefile

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"flashemu/device"
)

// The protocol is that of include/uapi/linux/fuse.h, in the host's byte order.
var order = binary.NativeEndian

const (
	protocolMajor = 7
	protocolMinor = 31

	opLookup      = 1
	opForget      = 2
	opGetattr     = 3
	opSetattr     = 4
	opOpen        = 14
	opRead        = 15
	opWrite       = 16
	opStatfs      = 17
	opRelease     = 18
	opFsync       = 20
	opInit        = 26
	opInterrupt   = 36
	opBatchForget = 42
	opFallocate   = 43

	initBigWrites = 1 << 5
	initAsyncDIO  = 1 << 15
	initMaxPages  = 1 << 22

	openDirectIO       = 1 << 0
	openNoFlush        = 1 << 5
	openParallelWrites = 1 << 6

	setattrSize = 1 << 3

	rootNode = 1
	fileNode = 2

	inHeaderSize  = 40
	outHeaderSize = 16
	// transferSize is that of fuse_read_in and of fuse_write_in.
	transferSize = 40
	// dataStart is where a write's data begins in its message.
	dataStart = inHeaderSize + transferSize
)

// A message is one request from the kernel.
type message struct {
	opcode       uint32
	unique, node uint64
	body         []byte
}

func parseMessage(b []byte) (message, bool) {
	if len(b) < inHeaderSize || int(order.Uint32(b)) != len(b) {
		return message{}, false
	}
	return message{order.Uint32(b[4:]), order.Uint64(b[8:]), order.Uint64(b[16:]), b[inHeaderSize:]}, true
}

// request gives what a read, write, fsync or fallocate asks of the device. A
// read's Data is the start of room.
func (m message) request(room []byte) (device.Request, unix.Errno) {
	const fallocateSize = 32
	switch {
	case m.opcode == opFsync:
		return device.Request{Op: device.Flush}, 0
	case m.opcode == opFallocate && len(m.body) >= fallocateSize:
		r := device.Request{Offset: int64(order.Uint64(m.body[8:])), Length: int64(order.Uint64(m.body[16:]))}
		switch order.Uint32(m.body[24:]) &^ unix.FALLOC_FL_KEEP_SIZE {
		case unix.FALLOC_FL_PUNCH_HOLE:
			r.Op = device.Trim
		case unix.FALLOC_FL_ZERO_RANGE:
			r.Op, r.NoHole = device.WriteZeroes, true
		default:
			return r, unix.EOPNOTSUPP
		}
		return r, 0
	case len(m.body) >= transferSize:
		r := device.Request{Offset: int64(order.Uint64(m.body[8:])), Length: int64(order.Uint32(m.body[16:]))}
		if m.opcode == opRead && r.Length <= int64(len(room)) {
			r.Op, r.Data = device.Read, room[:r.Length]
			return r, 0
		}
		if m.opcode == opWrite && r.Length == int64(len(m.body)-transferSize) {
			r.Op, r.Data = device.Write, m.body[transferSize:]
			return r, 0
		}
	}
	return device.Request{}, unix.EINVAL
}

// errnoOf gives the error that the block layer should see.
func errnoOf(err error) unix.Errno {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, device.ErrNoSpace):
		return unix.ENOSPC
	}
	return unix.EIO
}

// The bodies of the replies that are not about data.
type (
	initOut struct {
		Major, Minor, MaxReadahead, Flags  uint32
		MaxBackground, CongestionThreshold uint16
		MaxWrite, TimeGranularity          uint32
		MaxPages                           uint16
		_                                  [34]byte
	}
	attr struct {
		Node, Size  uint64
		_           [44]byte // blocks and times
		Mode, Links uint32
		_           [20]byte
	}
	attrOut struct {
		_    [16]byte // It may not be cached.
		Attr attr
	}
	entryOut struct {
		Node uint64
		_    [8]byte
		// ValidSeconds is how long the name may be cached.
		ValidSeconds uint64
		_            [16]byte
		Attr         attr
	}
	openOut struct {
		_     uint64
		Flags uint32
		_     uint32
	}
	statfsOut struct {
		_                                   [40]byte
		BlockSize, NameLength, FragmentSize uint32
		_                                   [28]byte
	}
)
