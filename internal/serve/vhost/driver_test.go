package vhost

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/virtio"
	"flashemu/internal/serve/pacer"
)

const (
	diskSize = 1 << 20
	// The driver's memory: its queues, and then what tests put there.
	memorySize, guestBase, userBase = 1 << 20, 1 << 30, 1 << 40
	queueSize, queueBytes           = 16, 4096
	freeSpace                       = 4 * queueBytes
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A disk is a device in memory. It keeps requests at the offset hold until release.
type disk struct {
	queue device.Queue
	bytes []byte
	seen  []device.Request
	hold  int64
	held  []*device.Request
}

func (d *disk) Size() int64 { return int64(len(d.bytes)) }

func (d *disk) Submit(r *device.Request) {
	err := r.Check(d.Size())
	switch d.seen = append(d.seen, *r); {
	case err != nil || r.Op == device.Flush:
	case r.Offset == d.hold:
		d.held = append(d.held, r)
		return
	case r.Op == device.Read:
		copy(r.Data, d.bytes[r.Offset:])
	case r.Op == device.Write:
		copy(d.bytes[r.Offset:], r.Data)
	default:
		clear(d.bytes[r.Offset:][:r.Length])
	}
	d.queue.Complete(r, err)
}

type fixture struct {
	*Server
	disk    *disk
	path    string
	dropped chan error
}

func start(t testing.TB) *fixture {
	f := &fixture{disk: &disk{bytes: make([]byte, diskSize), hold: -1}, path: filepath.Join(t.TempDir(), "v"), dropped: make(chan error, 1000)}
	loop, err := pacer.New(&f.disk.queue, f.disk, pacer.Options{Compensate: pacer.Auto})
	must(t, err)
	l, err := net.Listen("unix", f.path)
	must(t, err)
	var running sync.WaitGroup
	running.Go(loop.Run)
	f.Server, err = Serve(loop, l, Options{Prepare: func() {}, Log: func(err error) { f.dropped <- err }})
	must(t, err)
	t.Cleanup(func() {
		f.release(t)
		must(t, f.Shutdown(context.Background()))
		loop.Stop()
		running.Wait()
	})
	return f
}

func (f *fixture) release(t testing.TB) {
	must(t, f.loop.Do(func() {
		for _, r := range f.disk.held {
			f.disk.queue.Complete(r, nil)
		}
		f.disk.held, f.disk.hold = nil, -1
	}))
}

// A driver is a client with two queues, written apart from flashgauge's.
type driver struct {
	t        testing.TB
	conn     *net.UnixConn
	features uint64
	file     int
	memory   []byte
	logs     *virtio.Message
	queues   [2]driverQueue
}

type driverQueue struct {
	virtio.Ring
	kick, call     int
	offered, taken uint16
}

func newDriver(t testing.TB, features uint64) *driver {
	d := &driver{t: t, features: features | virtio.FeatureVersion1 | virtio.FeatureProtocol}
	var err error
	d.file, err = unix.MemfdCreate("test", unix.MFD_ALLOW_SEALING)
	must(t, errors.Join(err, unix.Ftruncate(d.file, memorySize)))
	d.memory, err = unix.Mmap(d.file, 0, memorySize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	for i := range d.queues {
		q, at := &d.queues[i], d.memory[i*queueBytes:]
		q.Ring = virtio.Ring{Size: queueSize, Descriptors: at, Avail: at[1024:], Used: at[2048:]}
		q.kick, _ = unix.Eventfd(0, unix.EFD_NONBLOCK)
		q.call, _ = unix.Eventfd(0, unix.EFD_NONBLOCK)
	}
	t.Cleanup(func() {
		_, _, _ = d.conn.Close(), unix.Munmap(d.memory), unix.Close(d.file)
		for _, q := range d.queues {
			_, _ = unix.Close(q.kick), unix.Close(q.call)
		}
		d.logs.Close()
	})
	return d
}

func (d *driver) call(request uint32, fds []int, payload ...any) *virtio.Message {
	d.t.Helper()
	m := virtio.Message{Request: request, Flags: virtio.FlagNeedReply, Payload: virtio.Encode(payload...), FDs: fds}
	must(d.t, m.Send(d.conn))
	reply, err := virtio.Receive(d.conn)
	must(d.t, err)
	return reply
}

// connect does what QEMU does, also after a server has died.
func (d *driver) connect(f *fixture) *driver {
	d.t.Helper()
	var err error
	d.conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: f.path})
	must(d.t, err)
	d.call(virtio.SetFeatures, nil, d.features)
	if d.logs == nil {
		d.logs = d.call(virtio.GetInflightFD, nil, virtio.Inflight{Queues: 2, QueueSize: queueSize})
	}
	d.call(virtio.SetInflightFD, d.logs.FDs, d.logs.Payload)
	// Two regions that meet, so that a buffer can lie in both.
	const half = memorySize / 2
	d.call(virtio.SetMemTable, []int{d.file}, uint64(1), virtio.Region{Guest: guestBase, Size: half, User: userBase})
	d.call(virtio.AddMemReg, []int{d.file}, uint64(0), virtio.Region{Guest: guestBase + half, Size: half, User: userBase + half, Offset: half})
	for i, q := range d.queues {
		index, at := uint32(i), uint64(userBase+i*queueBytes)
		d.call(virtio.SetVringNum, nil, index, uint32(queueSize))
		d.call(virtio.SetVringBase, nil, index, uint32(q.UsedIndex()))
		d.call(virtio.SetVringAddr, nil, virtio.QueueAddresses{Index: index, Descriptors: at, Avail: at + 1024, Used: at + 2048})
		d.call(virtio.SetVringCall, []int{q.call}, uint64(i))
		d.call(virtio.SetVringKick, []int{q.kick}, uint64(i))
	}
	return d
}

func in(at, length int) virtio.Descriptor {
	return virtio.Descriptor{Address: uint64(guestBase + at), Length: uint32(length)}
}

func out(at, length int) virtio.Descriptor {
	d := in(at, length)
	d.Flags = virtio.DescWrite
	return d
}

// link writes a chain into a table, from an entry on.
func link(table []byte, first int, chain ...virtio.Descriptor) {
	for i, d := range chain {
		if i < len(chain)-1 {
			d.Flags, d.Next = d.Flags|virtio.DescNext, uint16(first+i+1)
		}
		d.Put(table, first+i)
	}
}

func (q *driverQueue) offer(head uint16) {
	q.PutAvail(q.offered, head)
	q.offered++
	q.PublishAvail(0, q.offered)
	virtio.Signal(q.kick)
}

// send offers a request at head, whose header and status lie in a place of its own.
func (d *driver) send(queue int, head uint16, kind uint32, sector uint64, data ...virtio.Descriptor) {
	at := freeSpace + 32*int(head)
	copy(d.memory[at:], virtio.Encode(uint64(kind), sector, byte(0xff)))
	// The header may come in parts.
	link(d.queues[queue].Descriptors, int(head), slices.Concat([]virtio.Descriptor{in(at, 5), in(at+5, 11)}, data, []virtio.Descriptor{out(at+16, 1)})...)
	d.queues[queue].offer(head)
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(200 * time.Microsecond) {
		if time.Since(began) > time.Minute {
			t.Fatal("gave up waiting for ", what)
		}
	}
}

func (d *driver) reply(queue int) (head uint32, status byte) {
	d.t.Helper()
	q := &d.queues[queue]
	eventually(d.t, "a reply", func() bool { return q.UsedIndex() != q.taken })
	head = q.UsedHead(q.taken)
	q.taken++
	return head, d.memory[freeSpace+32*head+16]
}

func (d *driver) do(queue int, kind uint32, sector uint64, data ...virtio.Descriptor) byte {
	d.t.Helper()
	d.send(queue, 0, kind, sector, data...)
	_, status := d.reply(queue)
	return status
}
