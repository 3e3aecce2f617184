package vhost

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/virtio"
	"flashemu/internal/serve/pacer"
)

const (
	offeredFeatures = virtio.FeatureVersion1 | virtio.FeatureProtocol | virtio.FeatureIndirect | virtio.FeatureEventIndex |
		virtio.FeatureSegMax | virtio.FeatureBlockSize | virtio.FeatureTopology | virtio.FeatureMultiQueue |
		virtio.FeatureFlush | virtio.FeatureDiscard | virtio.FeatureWriteZeroes
	offeredProtocol = virtio.ProtocolMultiQueue | virtio.ProtocolReplyAck | virtio.ProtocolBackendReq |
		virtio.ProtocolConfig | virtio.ProtocolInflight | virtio.ProtocolMemSlots

	// segMax, with a header and a status, fits QEMU's default queue of 128.
	segMax = 126
	// maxRangeSectors is the longest discard or write-zeroes that a driver is told to send.
	maxRangeSectors = 1 << 21
	// maxConfig is the protocol's limit on a configuration space.
	maxConfig = 256
	// replyTimeout is how long a client may leave a reply unread.
	replyTimeout = 30 * time.Second
	// A client that has sent no message for settleTime has finished its changes.
	settleTime = 500 * time.Millisecond
)

// A session is one client. Its goroutine reads messages, and changes the rest only on
// the loop.
type session struct {
	loop        *pacer.Loop
	conn        *net.UnixConn
	description string

	features uint64
	// memory ends in so many regions that the client has just removed.
	memory  memory
	removed int
	// retired regions stay mapped while requests are in flight, as a read may point into one.
	retired memory
	queues  [maxQueues]*queue
	// logs has an inflightLog for each of so many queues, if the client gave one.
	logs     region
	inflight virtio.Inflight
	// backend is the channel for our own requests, or -1.
	backend int
	// toldSize is the device's size when the client last asked, or 0.
	toldSize int64
	// starved says that a request waits for room in arena.
	arena      bigmem.Arena
	starved    bool
	dropReason error
}

// run serves the client until it leaves, and says why if it was dropped.
func (s *session) run() (err error) {
	defer func() { _ = s.conn.Close() }() // The client is gone, or dropped.
	payloads, err := bigmem.Map(payloadBytes)
	if err != nil {
		return err
	}
	s.arena = bigmem.ArenaIn(payloads)
	for err == nil {
		var m *virtio.Message
		if m, err = virtio.Receive(s.conn); err == nil {
			err = s.answer(m)
		}
		if m.Close(); err == nil {
			err = s.settle()
		}
	}
	if reason := s.end(); reason != nil {
		return reason
	}
	for _, leaving := range []error{io.EOF, os.ErrDeadlineExceeded, syscall.ECONNRESET, syscall.EPIPE, pacer.ErrStopped} {
		if errors.Is(err, leaving) {
			return nil
		}
	}
	return err
}

// settle does what must wait for a pause in the client's messages. It returns once it is
// done, or the next message has come.
func (s *session) settle() error {
	for s.quietFor(settleTime) {
		n := len(s.memory) - s.removed
		if err := cmp.Or(s.swapMemory(s.memory[:n], nil, s.memory[n:]), s.loop.Do(s.announceSize)); err != nil || len(s.retired) == 0 {
			return err
		}
	}
	return nil
}

// quietFor reports whether d passes with no message and no interrupt.
func (s *session) quietFor(d time.Duration) bool {
	raw, err := s.conn.SyscallConn()
	if err != nil {
		return false
	}
	const step = 10 // milliseconds, as Poll does not see the deadline
	ready := 0
	for end := time.Now().Add(d); err == nil && ready <= 0 && time.Now().Before(end); {
		err = raw.Read(func(fd uintptr) bool {
			ready, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, step) // After a signal it goes on.
			return true
		})
	}
	return err == nil && ready <= 0
}

// interrupt makes run end. Any goroutine may call it.
func (s *session) interrupt() { _ = s.conn.SetReadDeadline(time.Unix(1, 0)) } // It may have ended.

// drop touches the client's memory no more, and ends the session.
func (s *session) drop(why error) {
	s.dropReason = cmp.Or(s.dropReason, why)
	for _, q := range s.queues {
		if q != nil && q.port != nil {
			q.port.Close()
		}
	}
	s.interrupt()
}

// guard is deferred around each use of the client's memory, which faults if the client
// has cut its file short.
func (s *session) guard() {
	switch cause := recover().(type) {
	case nil:
	case interface{ Addr() uintptr }:
		s.drop(errors.New("its memory has shrunk"))
	default:
		panic(cause)
	}
}

// do runs f on the loop.
func (s *session) do(f func() error) (err error) {
	stopped := s.loop.Do(func() {
		defer func() { err = cmp.Or(s.dropReason, err) }()
		defer s.guard()
		if s.dropReason == nil {
			err = f()
		}
	})
	return cmp.Or(stopped, err)
}

// stop waits until the queues have answered what they have taken.
func (s *session) stop(queues ...*queue) error {
	var all []chan struct{}
	if err := s.loop.Do(func() {
		for _, q := range queues {
			if q != nil {
				all = append(all, make(chan struct{}))
				q.stop(all[len(all)-1])
			}
		}
	}); err != nil {
		return err
	}
	for _, done := range all {
		<-done
	}
	return nil
}

// end frees everything once the device is done with it, and gives the drop's reason.
func (s *session) end() (reason error) {
	if s.stop(s.queues[:]...) != nil {
		return nil // The device may still have requests, and the process is ending.
	}
	_ = s.loop.Do(func() { // It has just run.
		reason = s.dropReason
		_ = replaceFD(&s.backend, -1)
	})
	for _, q := range s.queues {
		if q != nil {
			_, _ = replaceFD(&q.kick, -1), replaceFD(&q.call, -1)
		}
	}
	for _, r := range slices.Concat(s.memory, s.retired, memory{s.logs}) {
		r.unmap()
	}
	_ = unix.Munmap(s.arena.Bytes()) // Fails only for what is not mapped.
	return reason
}

// replaceFD closes *old, and puts fd in its place. Neither may hold up the loop.
func replaceFD(old *int, fd int) error {
	if *old >= 0 {
		_ = unix.Close(*old) // It has no data to lose.
	}
	if *old = fd; fd < 0 {
		return nil
	}
	return os.NewSyscallError("fcntl", unix.SetNonblock(fd, true))
}

// announceSize has a client with a size that is out of date read it again. QEMU does so
// only while the guest's driver runs: otherwise it ignores the news, or before 7.2
// crashes. Nor does it ask by itself when it reconnects.
func (s *session) announceSize() {
	running := slices.ContainsFunc(s.queues[:], func(q *queue) bool { return q != nil && q.port != nil && q.stopped == nil })
	if running && s.backend >= 0 && s.toldSize != s.loop.Device().Size() {
		m := virtio.Message{Request: virtio.BackendConfigChange}
		_ = unix.Send(s.backend, m.Bytes(), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL) // A full channel has this news already.
	}
}

func (s *session) answer(m *virtio.Message) error {
	reply := &virtio.Message{Request: m.Request, Flags: virtio.FlagReply}
	defer reply.Close()
	if err := s.handle(m, reply); err != nil {
		return err
	}
	if reply.Payload == nil && m.Flags&virtio.FlagNeedReply != 0 {
		reply.Payload = virtio.Encode(uint64(0))
	}
	if reply.Payload == nil {
		return nil
	}
	_ = s.conn.SetWriteDeadline(time.Now().Add(replyTimeout)) // If it is closed, Send finds out.
	return reply.Send(s.conn)
}

// constants answers the messages that ask for a number.
var constants = map[uint32]uint64{
	virtio.GetProtocolFeatures: offeredProtocol, virtio.GetQueueNum: maxQueues, virtio.GetMaxMemSlots: maxRegions,
}

// handle does what m asks, and fills in the reply if it has one.
func (s *session) handle(m, reply *virtio.Message) (err error) {
	if value, ok := constants[m.Request]; ok {
		reply.Payload = virtio.Encode(value)
		return nil
	}
	switch m.Request {
	case virtio.SetOwner, virtio.SetProtocolFeatures, virtio.SetVringErr:
		return nil
	case virtio.GetFeatures:
		return s.loop.Do(func() {
			features := uint64(offeredFeatures)
			if s.loop.ReadOnly() {
				features |= virtio.FeatureReadOnly
			}
			reply.Payload = virtio.Encode(features)
		})
	case virtio.ResetOwner:
		return s.stop(s.queues[:]...)
	case virtio.SetFeatures:
		return s.do(func() error { return m.Decode(&s.features) })
	case virtio.SetBackendReqFD:
		return s.do(func() error {
			fd, err := m.TakeFD()
			return cmp.Or(err, replaceFD(&s.backend, fd))
		})
	case virtio.GetDescription:
		reply.Payload = []byte(s.description)
		return nil
	case virtio.GetConfig:
		reply.Payload, err = s.config(m)
		return err
	case virtio.SetMemTable, virtio.AddMemReg, virtio.RemMemReg:
		return s.changeMemory(m)
	case virtio.GetInflightFD:
		return newInflight(m, reply)
	case virtio.SetInflightFD:
		return s.setInflight(m)
	case virtio.SetVringNum, virtio.SetVringAddr, virtio.SetVringBase, virtio.GetVringBase,
		virtio.SetVringKick, virtio.SetVringCall, virtio.SetVringEnable:
		return s.setUpQueue(m, reply)
	}
	return fmt.Errorf("it sent message %d, which this back end does not offer", m.Request)
}

func (s *session) config(m *virtio.Message) ([]byte, error) {
	var part virtio.ConfigRange
	if err := m.Decode(&part); err != nil {
		return nil, err
	}
	if part.Offset > maxConfig || part.Size > maxConfig-part.Offset {
		return nil, fmt.Errorf("it asked for %d bytes at %d of a configuration of %d", part.Size, part.Offset, maxConfig)
	}
	const physicalBlock = 8 // sectors, as NBD clients are told to prefer
	c := virtio.Config{
		SegMax: segMax, BlockSize: device.SectorSize, MinIOBlocks: physicalBlock, Writeback: 1, Queues: maxQueues,
		MaxDiscardSectors: maxRangeSectors, MaxDiscardRanges: 1, DiscardAlignmentSectors: 1,
		MaxZeroesSectors: maxRangeSectors, MaxZeroesRanges: 1, ZeroesMayUnmap: 1,
	}
	err := s.loop.Do(func() {
		s.toldSize = s.loop.Device().Size()
		c.Sectors = uint64(s.toldSize / device.SectorSize)
	})
	return virtio.Encode(part, virtio.Encode(c, [maxConfig]byte{})[part.Offset:][:part.Size]), err
}
