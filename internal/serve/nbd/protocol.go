package nbd

import (
	"encoding/binary"
	"errors"
	"fmt"

	"flashemu/device"
)

var wire = binary.BigEndian

// The handshake's numbers.
const (
	magicGreeting    = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption      = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply = 0x3e889045565a9

	helloFixedNewstyle = 1 << 0
	helloNoZeroes      = 1 << 1

	optExportName      = 1
	optAbort           = 2
	optList            = 3
	optInfo            = 6
	optGo              = 7
	optStructuredReply = 8
	optListMetaContext = 9
	optSetMetaContext  = 10

	repAck         = 1
	repServer      = 2
	repInfo        = 3
	repMetaContext = 4
	repErrUnsup    = 1<<31 + 1
	repErrPolicy   = 1<<31 + 2
	repErrInvalid  = 1<<31 + 3
	repErrShutdown = 1<<31 + 7
	repErrTooBig   = 1<<31 + 9

	infoExport      = 0
	infoName        = 1
	infoDescription = 2
	infoBlockSize   = 3

	allocationContext = "base:allocation"
	allocationID      = 1
)

// The transmission flags.
const (
	flagHasFlags        = 1 << 0
	flagReadOnly        = 1 << 1
	flagSendFlush       = 1 << 2
	flagSendFUA         = 1 << 3
	flagSendTrim        = 1 << 5
	flagSendWriteZeroes = 1 << 6
	flagSendDF          = 1 << 7
	flagCanMultiConn    = 1 << 8

	// TransmissionFlags are those of a connection with simple replies. Tell
	// them to the client of a connection given to [Server.Adopt].
	TransmissionFlags = flagHasFlags | flagSendFlush | flagSendFUA | flagSendTrim | flagSendWriteZeroes | flagCanMultiConn
)

// The transmission phase's numbers.
const (
	magicRequest     = 0x25609513
	magicSimpleReply = 0x67446698
	magicChunk       = 0x668e33ef

	requestSize = 28

	cmdRead        = 0
	cmdWrite       = 1
	cmdDisc        = 2
	cmdFlush       = 3
	cmdTrim        = 4
	cmdWriteZeroes = 6
	cmdBlockStatus = 7

	cmdFlagFUA    = 1 << 0
	cmdFlagNoHole = 1 << 1
	cmdFlagDF     = 1 << 2
	cmdFlagReqOne = 1 << 3

	chunkDone = 1 << 0

	chunkNone        = 0
	chunkData        = 1
	chunkBlockStatus = 5
	chunkError       = 1<<15 + 1

	stateHole = 1 << 0
	stateZero = 1 << 1

	errnoPerm     = 1
	errnoIO       = 5
	errnoInval    = 22
	errnoNoSpace  = 28
	errnoOverflow = 75
	errnoShutdown = 108

	// maxString is the longest name or message that the protocol allows.
	maxString = 4096
)

var (
	errShutdown = errors.New("the server is shutting down")
	errTooLong  = fmt.Errorf("%w: a read or write may have %d MiB at most", device.ErrInvalid, maxPayload>>20)
)

// features are what a client has negotiated.
type features struct {
	structured bool
	allocation bool
}

func (f features) flags() uint16 {
	if f.structured {
		return TransmissionFlags | flagSendDF
	}
	return TransmissionFlags
}

// A header is a request without its payload.
type header struct {
	flags, command uint16
	cookie, offset uint64
	length         uint32
}

func parseHeader(b []byte) (h header, ok bool) {
	return header{
		flags: wire.Uint16(b[4:]), command: wire.Uint16(b[6:]),
		cookie: wire.Uint64(b[8:]), offset: wire.Uint64(b[16:]), length: wire.Uint32(b[24:]),
	}, wire.Uint32(b) == magicRequest
}

// request gives what h asks of a device of the given size, or why it must be
// refused. A block status query is given as a read of its range.
func (h header) request(f features, size int64) (device.Request, error) {
	r := device.Request{Offset: int64(h.offset), Length: int64(h.length)}
	allowed := uint16(cmdFlagFUA) // Clients are known to set it on anything.
	fua := h.flags&cmdFlagFUA != 0
	switch h.command {
	case cmdRead:
		if f.structured {
			allowed |= cmdFlagDF // No read is ever fragmented.
		}
	case cmdWrite:
		r.Op, r.FUA = device.Write, fua
	case cmdFlush:
		r = device.Request{Op: device.Flush}
	case cmdTrim:
		r.Op, r.FUA = device.Trim, fua
	case cmdWriteZeroes:
		r.Op, r.FUA, r.NoHole = device.WriteZeroes, fua, h.flags&cmdFlagNoHole != 0
		allowed |= cmdFlagNoHole
	case cmdBlockStatus:
		if !f.allocation || h.length == 0 {
			return r, fmt.Errorf("%w: block status needs a length and the %s context", device.ErrInvalid, allocationContext)
		}
		allowed |= cmdFlagReqOne
	default:
		return r, fmt.Errorf("%w: unknown command %d", device.ErrInvalid, h.command)
	}
	switch {
	case h.flags&^allowed != 0:
		return r, fmt.Errorf("%w: command %d does not take the flags %#x", device.ErrInvalid, h.command, h.flags&^allowed)
	case h.command <= cmdWrite && h.length > maxPayload:
		return r, errTooLong
	}
	return r, r.Check(size)
}

// errno gives the protocol's number for the failure of a command.
func errno(err error, command uint16, f features) uint32 {
	writes := command == cmdWrite || command == cmdWriteZeroes
	switch {
	case errors.Is(err, errShutdown):
		return errnoShutdown
	case errors.Is(err, errTooLong) && command == cmdRead && f.structured:
		return errnoOverflow
	case errors.Is(err, device.ErrNoSpace), errors.Is(err, device.ErrRange) && writes:
		return errnoNoSpace
	case errors.Is(err, device.ErrInvalid), errors.Is(err, device.ErrRange):
		return errnoInval
	case errors.Is(err, device.ErrReadOnly):
		return errnoPerm
	}
	return errnoIO
}
