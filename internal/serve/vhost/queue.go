package vhost

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/virtio"
	"flashemu/internal/serve/pacer"
)

// A turn takes up to so many requests, or bytes of them, before replies leave.
const turnRequests, turnBytes = 8, 256 << 10

// A queue is one virtqueue, and a pacer.Ring. Only the loop touches it.
type queue struct {
	session *session
	// These are the client's settings. A descriptor that it has not given is -1.
	size       uint16
	addresses  virtio.QueueAddresses
	kick, call int
	disabled   bool

	// port is nil unless the queue is running. stopped, if not nil, is closed once it
	// has answered what it has taken.
	port    *pacer.Port
	stopped chan struct{}
	ring    virtio.Ring
	log     inflightLog
	// next is the first request of the available ring that has not been taken, and
	// offered its index at the last look. used is the used ring's.
	next, offered, used uint16
	// redo has the requests that an earlier server left unfinished.
	redo  []uint16
	order uint64

	requests []*request // by head
	replies  []*request
	// turn has the requests that a Poll has taken, and offsets where they start.
	turn     [turnRequests]*request
	offsets  [turnRequests]int64
	inFlight int
	// looked is the Clock at the last look, and arrived that of the requests it found.
	looked, arrived time.Duration
	// asleep says that the client has been asked to kick, and interrupted that it has
	// yet to answer an interrupt.
	asleep, interrupted bool
}

func (q *queue) eventIndex() bool { return q.session.features&virtio.FeatureEventIndex != 0 }

// locate finds the ring in the client's memory as that is now.
func (q *queue) locate() error {
	m, a := q.session.memory, q.addresses
	descriptors, avail, used := virtio.RingSizes(int(q.size))
	ring := virtio.Ring{Size: q.size, Descriptors: m.user(a.Descriptors, descriptors, 16), Avail: m.user(a.Avail, avail, 2), Used: m.user(a.Used, used, 4)}
	if q.size == 0 || ring.Descriptors == nil || ring.Avail == nil || ring.Used == nil {
		return fmt.Errorf("queue %d has no size, is misaligned, or lies outside its memory; give QEMU a memory backend with share=on", a.Index)
	}
	q.ring = ring
	return nil
}

func (q *queue) start(log inflightLog) (err error) {
	if err := q.locate(); err != nil {
		return err
	}
	q.used, q.log, q.redo, q.requests = q.ring.UsedIndex(), log, nil, make([]*request, q.size)
	if log != nil {
		q.redo, q.order = log.unfinished(&q.ring)
		q.next = q.used + uint16(len(q.redo))
	}
	loop := q.session.loop
	q.offered, q.asleep, q.interrupted, q.arrived = q.next, true, false, loop.Clock()
	if q.port, err = loop.Open(q.kick, unix.EPOLLIN, q); err != nil {
		return fmt.Errorf("watching the kicks of queue %d: %w", q.addresses.Index, err)
	}
	q.port.WatchBacklog(q)
	q.signal() // An earlier server may have ended between a reply and its interrupt.
	return nil
}

// stop takes no more requests, and closes done once those taken have been answered.
func (q *queue) stop(done chan struct{}) {
	if q.port != nil {
		q.port.Close()
	}
	q.stopped = done
	q.finishStop()
}

func (q *queue) finishStop() {
	if q.stopped != nil && q.inFlight == 0 {
		close(q.stopped)
		q.port, q.stopped, q.interrupted = nil, nil, false
	}
}

func (q *queue) signal() {
	if q.call >= 0 {
		virtio.Signal(q.call)
	}
}

// Ready takes a kick, which has woken the loop. The Poll that follows does the work.
func (q *queue) Ready(events uint32) {
	var count [8]byte
	if n, err := unix.Read(q.kick, count[:]); events&(unix.EPOLLHUP|unix.EPOLLERR) != 0 || n <= 0 && !errors.Is(err, unix.EAGAIN) {
		q.session.drop(errors.New("the descriptor for its kicks has failed"))
	}
}

// Sleep implements pacer.Ring.
func (q *queue) Sleep() bool {
	defer q.session.guard()
	if !q.asleep {
		q.asleep = true
		q.ring.PutAvailEvent(q.offered)
		q.publish()
	}
	// A queue that waits for memory is polled again when a reply frees some.
	return q.disabled || q.session.starved || len(q.redo) == 0 && q.ring.AvailIndex() == q.next
}

func (q *queue) publish() {
	var flags uint16
	if !q.asleep && !q.eventIndex() {
		flags = virtio.Suppress
	}
	q.ring.PublishUsed(flags, q.used)
}

// Poll implements pacer.Ring.
func (q *queue) Poll() bool {
	defer q.session.guard()
	if q.disabled || q.session.starved || len(q.redo) == 0 && q.next == q.offered && !q.look() {
		return false
	}
	n := 0
	for bytes := 0; n < turnRequests && bytes < turnBytes && (len(q.redo) > 0 || q.next != q.offered); n++ {
		head := q.ring.AvailHead(q.next)
		if len(q.redo) > 0 {
			head = q.redo[0]
		}
		r, err := q.take(head)
		if err != nil {
			q.session.drop(err)
		}
		if r == nil {
			break
		}
		if len(q.redo) > 0 {
			q.redo = q.redo[1:]
		} else {
			q.next++
		}
		r.inFlight, r.Arrived, bytes = true, q.arrived, bytes+len(r.Data)
		q.turn[n], q.offsets[n] = r, r.Offset
	}
	q.session.loop.Prefetch(q.offsets[:n])
	q.session.loop.Advance()
	for _, r := range q.turn[:n] {
		q.submit(r)
	}
	return n > 0
}

// look reports whether the client has offered more, and dates that.
func (q *queue) look() bool {
	loop := q.session.loop
	before, offered := q.looked, q.ring.AvailIndex()
	if q.looked = loop.Now(); offered == q.next {
		return false
	}
	if offered-q.next > q.size {
		q.session.drop(fmt.Errorf("it offered %d requests in a queue of %d", offered-q.next, q.size))
		return false
	}
	if q.offered, q.arrived = offered, (before+q.looked)/2; q.asleep {
		// If the loop has slept, it knows better when they came.
		q.asleep, q.arrived = false, max(q.arrived, loop.Arrival())
		q.publish()
	}
	return true
}

// take reads a request. It gives nil if that must wait for memory.
func (q *queue) take(head uint16) (*request, error) {
	s := q.session
	if head >= q.size || q.requests[head] != nil && q.requests[head].inFlight {
		return nil, fmt.Errorf("it offered descriptor %d, which is in use or past a queue of %d", head, q.size)
	}
	if q.requests[head] == nil {
		q.requests[head] = &request{head: head}
		q.requests[head].Tag = q.requests[head]
	}
	r := q.requests[head]
	if err := r.parse(s.memory, q.ring.Descriptors, head, s.features&virtio.FeatureIndirect != 0); err != nil {
		return nil, err
	}
	if err := r.decode(s.memory, s.features); err != nil {
		return nil, err
	}
	if r.paced && r.Op == device.Read {
		r.Data = s.memory.inPlace(r.writable, int(r.Length))
	}
	if r.inPlace = r.paced && r.Data != nil; r.paced && r.Op <= device.Write && !r.inPlace {
		at, ok := s.arena.Take(int(r.Length))
		if s.starved = !ok; !ok {
			return nil, nil
		}
		r.payload, r.Data = at, s.arena.Bytes()[at:][:r.Length]
		if r.Op == device.Write && !s.memory.transfer(r.Data, fromGuest, r.readable, virtio.HeaderSize) {
			return nil, errGone
		}
	}
	q.log.taken(head, q.order)
	q.order++
	return r, nil
}

func (q *queue) submit(r *request) {
	if q.inFlight++; r.paced {
		q.port.Submit(&r.Call)
		return
	}
	q.Reply(&r.Call)
	q.Flush() // None follows an answer of the server's own.
}

// Reply implements pacer.Handler.
func (q *queue) Reply(c *pacer.Call) { q.replies = append(q.replies, c.Tag.(*request)) }

// Flush implements pacer.Handler.
func (q *queue) Flush() {
	s := q.session
	if s.dropReason == nil && len(q.replies) > 0 {
		q.send()
	}
	for _, r := range q.replies {
		if r.inFlight = false; r.payload >= 0 {
			s.arena.Give(r.payload, len(r.Data))
			s.starved = false
		}
	}
	q.inFlight, q.replies = q.inFlight-len(q.replies), q.replies[:0]
	q.finishStop()
}

func (q *queue) send() {
	s := q.session
	defer s.guard()
	before := q.used
	for _, r := range q.replies {
		written, err := r.answer(s.memory)
		if err != nil {
			s.drop(err)
			return
		}
		q.ring.PutUsed(q.used, r.head, written)
		q.log.answering(r.head)
		q.used++
	}
	q.publish()
	q.log.answered(q.replies, q.used)
	q.notify(before, s.loop.Clock())
}

// notify interrupts the client if it wants that, for the replies from an index on, and
// tells the pacer how soon it will have them.
func (q *queue) notify(first uint16, now time.Duration) {
	var wanted bool
	var wakeUp time.Duration
	if q.eventIndex() {
		wanted = q.ring.UsedEvent()-first < q.used-first
		q.interrupted = q.interrupted || wanted
	} else if wanted = q.ring.AvailFlags()&virtio.Suppress == 0; wanted {
		wakeUp = q.session.loop.WakeUpTime() // Such a client does not show when it takes a reply.
	}
	if wanted {
		q.signal()
	}
	q.port.SetTransport(wakeUp, wakeUp)
	for _, r := range q.replies {
		if r.paced {
			if q.session.loop.RecordSent(&r.Call, now); q.interrupted {
				q.port.AddToBatch(&r.Call)
			}
		}
	}
	if q.interrupted {
		q.port.EndBatch(len(q.replies))
	}
}

// Unread implements pacer.Backlog. A driver that has taken the replies of an interrupt
// asks for the next one at the first that it has not seen.
func (q *queue) Unread() int {
	defer q.session.guard()
	unread := q.used - q.ring.UsedEvent()
	if q.interrupted = unread > 0 && unread <= q.size; !q.interrupted {
		return 0
	}
	return int(unread)
}
