package vhost

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/virtio"
)

// changeMemory maps regions off the loop, and swaps them in on it. QEMU changes a region
// by removing it and adding it again, while the guest runs. So one that is removed stays
// in reach, behind the others, until the client has settled.
func (s *session) changeMemory(m *virtio.Message) error {
	var count, padding uint32
	if err := m.Decode(&count); err != nil {
		return err
	}
	var next, removed, unused memory
	if n := len(s.memory) - s.removed; m.Request == virtio.SetMemTable {
		unused = s.memory
	} else {
		next, removed, count = slices.Clone(s.memory[:n]), s.memory[n:], 1
	}
	described := make([]virtio.Region, min(count, virtio.MaxFDs+1))
	if err := m.Decode(&padding, &padding, described); err != nil {
		return err
	}
	kept := len(next)
	for _, d := range described {
		var err error
		if m.Request != virtio.RemMemReg {
			next, err = addRegion(next, d, m)
		} else if i := slices.IndexFunc(next, func(r region) bool { return r.Guest == d.Guest && r.Size == d.Size }); i >= 0 {
			removed = slices.Concat(next[i:i+1], removed)
			next = slices.Delete(next, i, i+1)
		}
		if err != nil {
			s.retired = append(s.retired, next[kept:]...)
			return err
		}
	}
	if len(removed) > maxRegions {
		removed, unused = removed[:maxRegions], removed[maxRegions:]
	}
	return s.swapMemory(next, removed, unused)
}

// swapMemory has the queues use present and removed, and unmaps unused as soon as it may.
func (s *session) swapMemory(present, removed, unused memory) error {
	var busy bool
	if err := s.loop.Do(func() {
		s.useMemory(slices.Concat(present, removed))
		busy = slices.ContainsFunc(s.queues[:], func(q *queue) bool { return q != nil && q.inFlight > 0 })
	}); err != nil {
		return err
	}
	if s.removed, s.retired = len(removed), append(s.retired, unused...); !busy {
		for _, r := range s.retired {
			r.unmap()
		}
		s.retired = nil
	}
	if len(s.retired) > maxRetired {
		return fmt.Errorf("it has removed more than %d memory regions with requests in flight", maxRetired)
	}
	return nil
}

func addRegion(to memory, d virtio.Region, m *virtio.Message) (memory, error) {
	if len(to) == maxRegions {
		return to, fmt.Errorf("it has more than the limit of %d memory regions", maxRegions)
	}
	fd, err := m.TakeFD()
	if err != nil {
		return to, err
	}
	r, err := mapRegion(d, fd)
	if err != nil {
		return to, err
	}
	return append(to, r), nil
}

func (s *session) useMemory(m memory) {
	s.memory = m
	for _, q := range s.queues {
		if q != nil && q.port != nil {
			if err := q.locate(); err != nil {
				s.drop(err)
			}
		}
	}
}

func decodeInflight(m *virtio.Message) (in virtio.Inflight, size uint64, err error) {
	if err = m.Decode(&in); err == nil && (in.Queues == 0 || in.Queues > maxQueues || in.QueueSize > maxQueueSize) {
		err = fmt.Errorf("it has %d queues of %d; the limits are %d and %d", in.Queues, in.QueueSize, maxQueues, maxQueueSize)
	}
	return in, uint64(int(in.Queues) * inflightSize(in.QueueSize)), err
}

// newInflight gives the client empty logs to keep.
func newInflight(m, reply *virtio.Message) error {
	in, size, err := decodeInflight(m)
	if err != nil {
		return err
	}
	fd, err := unix.MemfdCreate("flashemu-inflight", unix.MFD_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("memfd_create", err)
	}
	in.Size, in.Offset = size, 0
	// QEMU's struct is padded to a multiple of 8 bytes, and it checks the size.
	reply.Payload, reply.FDs = virtio.Encode(in, uint32(0)), []int{fd}
	return os.NewSyscallError("ftruncate", unix.Ftruncate(fd, int64(size)))
}

func (s *session) setInflight(m *virtio.Message) error {
	in, size, err := decodeInflight(m)
	if err == nil {
		err = s.stop(s.queues[:]...) // None may go on with the old logs.
	}
	if err != nil {
		return err
	}
	logs, err := addRegion(nil, virtio.Region{Size: size, Offset: in.Offset}, m)
	if err == nil {
		s.logs.unmap()
		s.logs, s.inflight = logs[0], in
	}
	return err
}

// logOf gives nil for a queue that the client keeps no log of.
func (s *session) logOf(index uint32, size uint16) inflightLog {
	if index >= uint32(s.inflight.Queues) || size > s.inflight.QueueSize {
		return nil
	}
	n := inflightSize(s.inflight.QueueSize)
	return s.logs.bytes[int(index)*n:][:n]
}

// setUpQueue handles the messages that start with a queue's number.
func (s *session) setUpQueue(m, reply *virtio.Message) error {
	var state virtio.QueueState
	if err := m.Decode(&state); err != nil {
		return err
	}
	index := state.Index
	if m.Request == virtio.SetVringKick || m.Request == virtio.SetVringCall {
		index &^= virtio.NoFD
	}
	if index >= maxQueues {
		return fmt.Errorf("it named queue %d, and the limit is %d queues", index, maxQueues)
	}
	if err := s.do(func() error {
		s.queues[index] = cmp.Or(s.queues[index], &queue{session: s, kick: -1, call: -1})
		return nil
	}); err != nil {
		return err
	}
	q := s.queues[index]
	if m.Request != virtio.SetVringCall && m.Request != virtio.SetVringEnable {
		if err := s.stop(q); err != nil {
			return err
		}
	}
	return s.do(func() error { return q.configure(m, reply, state) })
}

// configure applies one setting. But for its call and whether it is enabled, the queue
// has been stopped.
func (q *queue) configure(m, reply *virtio.Message, state virtio.QueueState) error {
	switch n := state.Value; m.Request {
	case virtio.SetVringNum:
		if n == 0 || n > maxQueueSize || n&(n-1) != 0 {
			return fmt.Errorf("its queue of %d is not a power of two up to %d", n, maxQueueSize)
		}
		q.size = uint16(n)
	case virtio.SetVringAddr:
		return m.Decode(&q.addresses)
	case virtio.SetVringBase:
		q.next = uint16(n)
	case virtio.GetVringBase:
		reply.Payload = virtio.Encode(state.Index, uint32(q.next))
	case virtio.SetVringEnable:
		// A queue starts enabled, as QEMU before 7.2 never enables a block device's.
		q.disabled = n == 0
	case virtio.SetVringCall:
		fd, _ := m.TakeFD() // A client that polls has none.
		if err := replaceFD(&q.call, fd); err != nil || q.port == nil {
			return err
		}
		q.signal() // It may have missed one meanwhile.
	case virtio.SetVringKick:
		fd, err := m.TakeFD()
		if err = cmp.Or(err, replaceFD(&q.kick, fd)); err != nil {
			return err
		}
		return q.start(q.session.logOf(state.Index&^virtio.NoFD, q.size))
	}
	return nil
}
