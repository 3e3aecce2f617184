package nbd

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"flashemu/device"
)

// errAborted ends a handshake at the client's wish.
var errAborted = errors.New("the client ended the handshake")

// A handshake is the fixed newstyle negotiation with one client. There is one
// export, and every name means it. It reads no byte past its last option, so
// the transmission phase can take the socket as it is.
type handshake struct {
	features
	client      io.ReadWriter
	description string
	// sparse says that the device can report its holes.
	sparse bool
	// describe gives the device's present size, and the flags that its state adds.
	describe func() (size int64, flags uint16, err error)
	// admit reserves a place in the transmission phase.
	admit func() error

	noZeroes bool
	option   uint32
	out      []byte
}

// run returns nil once the client has entered the transmission phase.
func (h *handshake) run() error {
	if err := h.greet(); err != nil {
		return err
	}
	for {
		done, err := h.next()
		if len(h.out) > 0 {
			if _, failed := h.client.Write(h.out); err == nil {
				err = failed
			}
			h.out = h.out[:0]
		}
		if done || err != nil {
			return err
		}
	}
}

func (h *handshake) greet() error {
	const known = helloFixedNewstyle | helloNoZeroes
	b := wire.AppendUint64(wire.AppendUint64(nil, magicGreeting), magicOption)
	if _, err := h.client.Write(wire.AppendUint16(b, known)); err != nil {
		return err
	}
	if _, err := io.ReadFull(h.client, b[:4]); err != nil {
		return err
	}
	flags := wire.Uint32(b)
	if flags&^known != 0 {
		return fmt.Errorf("it does not speak NBD: it began with %q", b[:4])
	}
	h.noZeroes = flags&helloNoZeroes != 0
	return nil
}

// next reads one option and queues its replies. It reports whether that option
// starts the transmission phase.
func (h *handshake) next() (done bool, err error) {
	var head [16]byte
	if _, err := io.ReadFull(h.client, head[:]); err != nil {
		return false, err
	}
	if magic := wire.Uint64(head[:]); magic != magicOption {
		return false, fmt.Errorf("an option has the wrong magic number %#x", magic)
	}
	h.option = wire.Uint32(head[8:])
	if h.option == optSetMetaContext {
		h.allocation = false // Even if the option fails.
	}
	length := wire.Uint32(head[12:])
	if length > maxOption {
		return false, h.skip(length)
	}
	data := make([]byte, length)
	if _, err := io.ReadFull(h.client, data); err != nil {
		return false, err
	}

	switch h.option {
	case optExportName:
		return true, h.exportName()
	case optAbort:
		h.reply(repAck, nil)
		return false, errAborted
	case optInfo, optGo:
		return h.info(data), nil
	case optListMetaContext, optSetMetaContext:
		h.metaContext(data)
	case optList, optStructuredReply:
		h.plainOption(data)
	default:
		h.refuse(repErrUnsup, "this server does not have that option")
	}
	return false, nil
}

// skip refuses an option that is too long to keep.
func (h *handshake) skip(length uint32) error {
	tooLong := fmt.Errorf("an option of %d bytes is longer than the limit of %d", length, maxOption)
	if length > maxPayload || h.option == optExportName {
		return tooLong
	}
	_, err := io.CopyN(io.Discard, h.client, int64(length))
	h.refuse(repErrTooBig, tooLong.Error())
	return err
}

func (h *handshake) reply(kind uint32, data []byte) {
	b := wire.AppendUint32(wire.AppendUint64(h.out, magicOptionReply), h.option)
	b = wire.AppendUint32(wire.AppendUint32(b, kind), uint32(len(data)))
	h.out = append(b, data...)
}

func (h *handshake) refuse(kind uint32, why string) { h.reply(kind, []byte(why)) }

func (h *handshake) plainOption(data []byte) {
	switch {
	case len(data) > 0:
		h.refuse(repErrInvalid, "this option takes no data")
		return
	case h.option == optList:
		h.reply(repServer, wire.AppendUint32(nil, 0)) // The empty name.
	default:
		h.structured = true
	}
	h.reply(repAck, nil)
}

// export appends the size and flags, and admits a client that is to use them.
func (h *handshake) export(b []byte) ([]byte, error) {
	size, flags, err := h.describe()
	if err == nil && h.option != optInfo {
		err = h.admit()
	}
	if err != nil {
		return nil, err
	}
	return wire.AppendUint16(wire.AppendUint64(b, uint64(size-size%device.SectorSize)), h.flags()|flags), nil
}

func (h *handshake) exportName() (err error) {
	if h.out, err = h.export(h.out); err == nil && !h.noZeroes {
		h.out = append(h.out, make([]byte, 124)...)
	}
	return err
}

// info answers INFO and GO, and reports whether it has granted a GO.
func (h *handshake) info(data []byte) bool {
	_, data, ok := cutString(data)
	if !ok || len(data) < 2 || len(data) != 2+2*int(wire.Uint16(data)) {
		h.refuse(repErrInvalid, "the lengths in this option do not add up")
		return false
	}
	export, err := h.export(wire.AppendUint16(nil, infoExport))
	if err != nil {
		kind := uint32(repErrShutdown)
		if errors.Is(err, errFull) {
			kind = repErrPolicy
		}
		h.refuse(kind, err.Error())
		return false
	}
	h.reply(repInfo, export)
	wanted := map[uint16]bool{}
	for item := range slices.Chunk(data[2:], 2) {
		wanted[wire.Uint16(item)] = true
	}
	if wanted[infoName] {
		h.reply(repInfo, wire.AppendUint16(nil, infoName))
	}
	if wanted[infoDescription] && h.description != "" && len(h.description) <= maxString {
		h.reply(repInfo, append(wire.AppendUint16(nil, infoDescription), h.description...))
	}
	// The constraints go to every client. One that has not asked, such as the
	// kernel's nbd-client, is let in: nearly all keep to sectors anyway.
	sizes := wire.AppendUint32(wire.AppendUint16(nil, infoBlockSize), device.SectorSize)
	h.reply(repInfo, wire.AppendUint32(wire.AppendUint32(sizes, preferredBlock), maxPayload))
	h.reply(repAck, nil)
	return h.option == optGo
}

func (h *handshake) metaContext(data []byte) {
	listing := h.option == optListMetaContext
	queries, ok := parseQueries(data)
	switch {
	case !ok:
		h.refuse(repErrInvalid, "the lengths in this option do not add up")
		return
	case !listing && !h.structured:
		h.refuse(repErrInvalid, "negotiate structured replies first")
		return
	}
	wildcard := listing && (len(queries) == 0 || slices.Contains(queries, "base:"))
	if h.sparse && (wildcard || slices.Contains(queries, allocationContext)) {
		var id uint32
		if !listing {
			id, h.allocation = allocationID, true
		}
		h.reply(repMetaContext, append(wire.AppendUint32(nil, id), allocationContext...))
	}
	h.reply(repAck, nil)
}

func parseQueries(data []byte) (queries []string, ok bool) {
	if _, data, ok = cutString(data); !ok || len(data) < 4 {
		return nil, false
	}
	count, data := wire.Uint32(data), data[4:]
	for range count {
		var query string
		if query, data, ok = cutString(data); !ok {
			return nil, false
		}
		queries = append(queries, query)
	}
	return queries, len(data) == 0
}

// cutString takes a string that follows its 32-bit length.
func cutString(data []byte) (s string, rest []byte, ok bool) {
	if len(data) < 4 {
		return "", nil, false
	}
	n, data := int(wire.Uint32(data)), data[4:]
	if n > len(data) || n > maxString {
		return "", nil, false
	}
	return string(data[:n]), data[n:], true
}
