package target

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
)

// Values of the NBD protocol's handshake.
const (
	magicGreeting    = 0x4e42444d41474943
	magicOption      = 0x49484156454f5054
	magicOptionReply = 0x3e889045565a9

	flagFixedNewstyle = 1 << 0
	flagNoZeroes      = 1 << 1

	optExportName = 1
	optGo         = 7

	repAck        = 1
	repInfo       = 3
	repError      = 1 << 31
	repErrUnsup   = repError + 1
	repErrTLS     = repError + 5
	repErrUnknown = repError + 6

	infoExport      = 0
	infoDescription = 2
	infoBlockSize   = 3

	exportReadOnly = 1 << 1
	exportFlush    = 1 << 2
	exportFUA      = 1 << 3
	exportTrim     = 1 << 5
	exportZeroes   = 1 << 6

	// defaultPayload is what a server that states no limit must accept.
	defaultPayload = 32 << 20
)

// Limits on what a server may say during the handshake.
const (
	maxOptionReply   = 64 << 10
	maxOptionReplies = 64
)

var (
	be        = binary.BigEndian
	errNotNBD = errors.New("it does not speak NBD; give the URI that the server printed")
)

// An export is what the handshake tells of an NBD export.
type export struct {
	size               int64
	flags              uint16
	minBlock, maxBlock int64
	description        string
}

// handshake takes a new connection to the transmission phase. It asks for no
// structured replies, so every reply is a simple one.
func handshake(conn io.ReadWriter, name string) (export, error) {
	var greeting [18]byte
	if _, err := io.ReadFull(conn, greeting[:]); err != nil {
		return export{}, fmt.Errorf("no greeting (%w): %w", err, errNotNBD)
	}
	if be.Uint64(greeting[:]) != magicGreeting {
		return export{}, errNotNBD
	}
	if be.Uint64(greeting[8:]) != magicOption {
		return export{}, errors.New("the server speaks oldstyle NBD; start it with the newstyle handshake")
	}
	flags := be.Uint16(greeting[16:]) & (flagFixedNewstyle | flagNoZeroes)
	if _, err := conn.Write(be.AppendUint32(nil, uint32(flags))); err != nil {
		return export{}, err
	}
	e := export{size: -1, minBlock: 1, maxBlock: defaultPayload}
	err := errors.ErrUnsupported
	if flags&flagFixedNewstyle != 0 {
		err = e.optionGo(conn, name)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		err = e.optionExportName(conn, name, flags&flagNoZeroes == 0)
	}
	if err == nil && e.size < 0 {
		err = errors.New("the server gave no usable size for the export")
	}
	return e, err
}

func sendOption(conn io.Writer, option uint32, data []byte) error {
	header := be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, magicOption), option), uint32(len(data)))
	_, err := conn.Write(append(header, data...))
	return err
}

func (e *export) optionGo(conn io.ReadWriter, name string) error {
	request := append(be.AppendUint32(nil, uint32(len(name))), name...)
	for _, word := range []uint16{2, infoDescription, infoBlockSize} { // A count, then as many items.
		request = be.AppendUint16(request, word)
	}
	if err := sendOption(conn, optGo, request); err != nil {
		return err
	}
	for range maxOptionReplies {
		kind, data, err := readOptionReply(conn)
		switch {
		case err != nil:
			return err
		case kind == repAck:
			return nil
		case kind == repInfo:
			e.parseInfo(data)
		case kind == repErrUnsup:
			return errors.ErrUnsupported
		case kind == repErrTLS:
			return errors.New("the server demands TLS, which flashgauge does not speak")
		case kind == repErrUnknown:
			return fmt.Errorf("the server has no export named %q", name)
		case kind&repError != 0:
			return fmt.Errorf("the server refused the export (error %d): %.200q", kind-repError, data)
		}
	}
	return fmt.Errorf("the server sent more than the limit of %d replies to one option", maxOptionReplies)
}

func readOptionReply(conn io.Reader) (kind uint32, data []byte, err error) {
	var header [20]byte
	if _, err := io.ReadFull(conn, header[:]); err != nil {
		return 0, nil, fmt.Errorf("the server stopped during the handshake: %w", err)
	}
	length := be.Uint32(header[16:])
	if be.Uint64(header[:]) != magicOptionReply || length > maxOptionReply {
		return 0, nil, errNotNBD
	}
	data = make([]byte, length)
	if _, err := io.ReadFull(conn, data); err != nil {
		return 0, nil, fmt.Errorf("the server stopped during the handshake: %w", err)
	}
	return be.Uint32(header[12:]), data, nil
}

// parseInfo reads one NBD_REP_INFO reply. The protocol has a client ignore the types
// that it does not know.
func (e *export) parseInfo(info []byte) {
	if len(info) < 2 {
		return
	}
	switch kind, body := be.Uint16(info), info[2:]; {
	case kind == infoExport && len(body) == 10:
		e.setSize(body)
	case kind == infoDescription:
		e.description = string(body)
	case kind == infoBlockSize && len(body) == 12:
		e.minBlock = max(int64(be.Uint32(body)), 1)
		if most := be.Uint32(body[8:]); most != math.MaxUint32 { // That value means no stated limit.
			e.maxBlock = int64(most)
		}
	}
}

func (e *export) setSize(body []byte) { e.size, e.flags = int64(be.Uint64(body)), be.Uint16(body[8:]) }

// optionExportName is the fallback for a server that is too old for NBD_OPT_GO.
func (e *export) optionExportName(conn io.ReadWriter, name string, padded bool) error {
	if err := sendOption(conn, optExportName, []byte(name)); err != nil {
		return err
	}
	reply := make([]byte, 10+124)
	if !padded {
		reply = reply[:10]
	}
	if _, err := io.ReadFull(conn, reply); err != nil {
		return fmt.Errorf("the server hung up, so it may have no export named %q: %w", name, err)
	}
	e.setSize(reply)
	return nil
}
