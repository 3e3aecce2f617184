package e2e

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

// NBD commands, and the flag for FUA.
const (
	nbdRead, nbdWrite, nbdFlush, nbdTrim, nbdWriteZeroes = 0, 1, 3, 4, 6
	nbdFUA                                               = 1
)

// A client speaks just enough NBD to know which requests have been acknowledged,
// and shares no code with the server.
type client struct {
	net.Conn
	size int64
}

type nbdRequest struct {
	command, flags uint16
	offset, length int64
	// data is written, or read into.
	data []byte
}

func (s *server) socket() string {
	_, path, _ := strings.Cut(s.URI, "socket=")
	return path
}

func (s *server) dial() (*client, error) {
	conn, err := net.Dial("unix", s.socket())
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(patience))
	// Fixed newstyle with no padding, then NBD_OPT_EXPORT_NAME with no name.
	hello := append([]byte{0, 0, 0, 3}, "IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x00"...)
	var greeting [18]byte
	var export [10]byte
	if _, err = io.ReadFull(conn, greeting[:]); err == nil {
		_, err = conn.Write(hello)
	}
	if err == nil {
		_, err = io.ReadFull(conn, export[:])
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	return &client{conn, int64(binary.BigEndian.Uint64(export[:]))}, nil
}

func (r nbdRequest) encode(wire []byte, cookie int) []byte {
	be := binary.BigEndian
	wire = be.AppendUint16(be.AppendUint16(be.AppendUint32(wire, 0x25609513), r.flags), r.command)
	wire = be.AppendUint32(be.AppendUint64(be.AppendUint64(wire, uint64(cookie)), uint64(r.offset)), uint32(r.length))
	if r.command == nbdWrite {
		wire = append(wire, r.data...)
	}
	return wire
}

// An nbdError is a reply that reports a failure, as against a lost connection.
type nbdError uint32

func (e nbdError) Error() string { return fmt.Sprint("NBD error ", uint32(e)) }

// exchange has all the requests in flight at once, and tells acknowledged, which
// may be nil, of each reply.
func (c *client) exchange(requests []nbdRequest, acknowledged func(i int)) error {
	_ = c.SetDeadline(time.Now().Add(patience))
	var wire []byte
	for i, r := range requests {
		wire = r.encode(wire, i)
	}
	go func() { _, _ = c.Write(wire) }() // A failure shows in the replies.
	for range requests {
		var reply [16]byte
		if _, err := io.ReadFull(c, reply[:]); err != nil {
			return err
		}
		if errno := binary.BigEndian.Uint32(reply[4:]); errno != 0 {
			return nbdError(errno)
		}
		i := int(binary.BigEndian.Uint64(reply[8:]))
		if requests[i].command == nbdRead {
			if _, err := io.ReadFull(c, requests[i].data); err != nil {
				return err
			}
		}
		if acknowledged != nil {
			acknowledged(i)
		}
	}
	return nil
}
