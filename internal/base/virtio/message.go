package virtio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"

	"golang.org/x/sys/unix"
)

// The requests of a front end, such as QEMU.
const (
	GetFeatures         = 1
	SetFeatures         = 2
	SetOwner            = 3
	ResetOwner          = 4
	SetMemTable         = 5
	SetVringNum         = 8
	SetVringAddr        = 9
	SetVringBase        = 10
	GetVringBase        = 11
	SetVringKick        = 12
	SetVringCall        = 13
	SetVringErr         = 14
	GetProtocolFeatures = 15
	SetProtocolFeatures = 16
	GetQueueNum         = 17
	SetVringEnable      = 18
	SetBackendReqFD     = 21
	GetConfig           = 24
	GetInflightFD       = 31
	SetInflightFD       = 32
	GetMaxMemSlots      = 36
	AddMemReg           = 37
	RemMemReg           = 38

	// GetDescription is flashemu's own, for a back end whose serial number is EmulatorID.
	// The reply is the text that NBD clients get as the export's description.
	GetDescription = 0x666c0001

	// BackendConfigChange is a request of the back end's, on its own channel.
	BackendConfigChange = 2
)

// Protocol features.
const (
	ProtocolMultiQueue = 1 << 0
	ProtocolReplyAck   = 1 << 3
	ProtocolBackendReq = 1 << 5
	ProtocolConfig     = 1 << 9
	ProtocolInflight   = 1 << 12
	ProtocolMemSlots   = 1 << 15
)

// Flags of a Message.
const (
	FlagReply     = 1 << 2
	FlagNeedReply = 1 << 3

	version, versionMask = 1, 3
)

const (
	// MaxFDs is the most descriptors, and so memory regions, of one message.
	MaxFDs = 8
	// maxPayload is above that of any message.
	maxPayload = 4096
	// NoFD marks the queue number of a SetVringKick or SetVringCall that brings none.
	NoFD = 1 << 8
)

// Payloads. A queue's addresses are the front end's own, and a descriptor's the guest's.
type (
	// Region is a part of the guest's memory, at Offset in a descriptor.
	Region struct{ Guest, Size, User, Offset uint64 }
	// QueueState is one number of a queue's.
	QueueState struct{ Index, Value uint32 }
	// QueueAddresses says where a queue lies.
	QueueAddresses struct {
		Index, Flags                  uint32
		Descriptors, Used, Avail, Log uint64
	}
	// ConfigRange comes before so many bytes of a Config.
	ConfigRange struct{ Offset, Size, Flags uint32 }
	// Inflight describes the memory in which a back end notes unfinished requests.
	Inflight struct {
		Size, Offset      uint64
		Queues, QueueSize uint16
	}
)

// A Message is a request or a reply on the vhost-user socket.
type Message struct {
	Request, Flags uint32
	Payload        []byte
	FDs            []int
}

// Encode joins values of fixed size into a payload.
func Encode(values ...any) (payload []byte) {
	for _, v := range values {
		payload, _ = binary.Append(payload, Order, v) // Each has a fixed size.
	}
	return payload
}

// Decode fills values of fixed size from the payload, in order.
func (m *Message) Decode(values ...any) error {
	for rest, i := m.Payload, 0; i < len(values); i++ {
		n, err := binary.Decode(rest, Order, values[i])
		if err != nil {
			return fmt.Errorf("message %d is too short, at %d bytes", m.Request, len(m.Payload))
		}
		rest = rest[n:]
	}
	return nil
}

// TakeFD gives the caller the message's next descriptor.
func (m *Message) TakeFD() (int, error) {
	if len(m.FDs) == 0 {
		return -1, fmt.Errorf("message %d lacks a file descriptor", m.Request)
	}
	fd := m.FDs[0]
	m.FDs = m.FDs[1:]
	return fd, nil
}

// Close closes the descriptors that have not been taken.
func (m *Message) Close() {
	for _, fd := range m.FDs {
		_ = unix.Close(fd) // Nothing was written to it.
	}
	m.FDs = nil
}

// Bytes is the message as it is sent, without its descriptors.
func (m *Message) Bytes() []byte {
	return Encode(m.Request, m.Flags|version, uint32(len(m.Payload)), m.Payload)
}

// Send writes the message to conn.
func (m *Message) Send(conn *net.UnixConn) error {
	var rights []byte
	if len(m.FDs) > 0 {
		rights = unix.UnixRights(m.FDs...)
	}
	_, _, err := conn.WriteMsgUnix(m.Bytes(), rights, nil)
	return err
}

// Receive reads a message, which the caller must Close even after an error.
func Receive(conn *net.UnixConn) (*Message, error) {
	m := new(Message)
	header, rights := make([]byte, 12), make([]byte, unix.CmsgSpace(4*MaxFDs))
	n, rightsLength, _, _, err := conn.ReadMsgUnix(header, rights)
	if err != nil {
		return m, err
	}
	controls, _ := unix.ParseSocketControlMessage(rights[:rightsLength]) // The kernel made them.
	for _, control := range controls {
		fds, _ := unix.ParseUnixRights(&control) // Another kind has none.
		m.FDs = append(m.FDs, fds...)
	}
	if _, err := io.ReadFull(conn, header[n:]); err != nil {
		return m, err
	}
	m.Request, m.Flags = Order.Uint32(header), Order.Uint32(header[4:])
	size := Order.Uint32(header[8:])
	if m.Flags&versionMask != version || size > maxPayload {
		return m, errors.New("it does not speak version 1 of vhost-user")
	}
	m.Payload = make([]byte, size)
	_, err = io.ReadFull(conn, m.Payload)
	return m, err
}
