package target

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// iocb and ioEvent are the structures of <linux/aio_abi.h> on a little-endian machine.
type iocb struct {
	data          uint64
	_, rwFlags    uint32
	opcode, _     uint16
	fd            uint32
	buffer, bytes uint64
	offset        int64
	_             uint64
	_, _          uint32
}

type ioEvent struct {
	data, _   uint64
	result, _ int64
}

const (
	iocbRead     = 0
	iocbWrite    = 1
	iocbDataSync = 3

	// aioBatch is the most requests handed over at once. The kernel holds a
	// batch back until its last request is ready, which idles a fast drive.
	aioBatch = 16
	// A call that returns within callCost did not sleep: its time was work.
	callCost = 3 * time.Microsecond
)

// aio drives a file or block device with direct I/O and Linux's native
// asynchronous calls. Unlike io_uring, they are allowed in containers.
type aio struct {
	core
	file    *os.File
	fd      int
	block   bool
	context uintptr

	iocbs  []*aioSlot
	queued []*iocb
	events []ioEvent
}

// An aioSlot has a buffer of its own, as a drive that checksums its transfers
// fails reads that share one.
type aioSlot struct {
	iocb
	own []byte
	// inUse keeps alive the memory that the kernel is using.
	inUse []byte
}

func newAIO(file *os.File, size int64, block bool, opts Options) (*aio, error) {
	depth := max(opts.Depth, 1)
	a := &aio{core: newCore(size, opts.Write), file: file, fd: int(file.Fd()), block: block, events: make([]ioEvent, depth)}
	_, _, errno := unix.Syscall(unix.SYS_IO_SETUP, uintptr(depth), uintptr(unsafe.Pointer(&a.context)), 0)
	switch errno {
	case 0:
		return a, nil
	case unix.EAGAIN:
		return nil, usage.Errorf("the kernel has no room for %d requests in flight; lower --iodepth or raise fs.aio-max-nr", depth)
	}
	return nil, fmt.Errorf("this kernel offers no asynchronous I/O (%w); measure over NBD instead", errno)
}

func (a *aio) Submit(r *device.Request) {
	if !a.admit(r) {
		return
	}
	if r.Op == device.Trim || r.Op == device.WriteZeroes {
		a.completeLocally(r, a.deallocate(r))
		return
	}
	slot := a.allocSlot(r)
	if slot == len(a.iocbs) {
		a.iocbs = append(a.iocbs, new(aioSlot))
	}
	s := a.iocbs[slot]
	s.iocb = iocb{data: uint64(slot), fd: uint32(a.fd), opcode: iocbDataSync}
	if r.Op != device.Flush {
		a.prepare(s, r)
	}
	a.queued = append(a.queued, &s.iocb)
}

func (a *aio) prepare(s *aioSlot, r *device.Request) {
	if r.Op == device.Write && r.Data == nil {
		s.inUse = a.randomData(r.Length)
	} else {
		if int64(len(s.own)) < r.Length {
			s.own = aligned(r.Length)
		}
		s.inUse = s.own[:r.Length]
	}
	s.opcode = iocbRead
	if r.Op == device.Write {
		s.opcode = iocbWrite
		copy(s.inUse, r.Data)
		if r.FUA {
			s.rwFlags = unix.RWF_DSYNC
		}
	}
	s.buffer, s.bytes, s.offset = uint64(uintptr(unsafe.Pointer(unsafe.SliceData(s.inUse)))), uint64(r.Length), r.Offset
}

// deallocate blocks, as these operations have no asynchronous form.
func (a *aio) deallocate(r *device.Request) error {
	if !a.block {
		return unix.Fallocate(a.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Offset, r.Length)
	}
	call, span := uintptr(unix.BLKDISCARD), [2]int64{r.Offset, r.Length}
	if r.Op == device.WriteZeroes {
		call = unix.BLKZEROOUT
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(a.fd), call, uintptr(unsafe.Pointer(&span))); errno != 0 {
		return errno
	}
	return nil
}

func (a *aio) Poll(timeout time.Duration) error {
	a.send()
	if a.deliverLocal() {
		timeout = 0
	}
	began := a.Clock()
	timespec := unix.NsecToTimespec(int64(timeout))
	n, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, a.context, 1, uintptr(len(a.events)),
		uintptr(unsafe.Pointer(&a.events[0])), uintptr(unsafe.Pointer(&timespec)), 0)
	a.now = a.Clock()
	if waited := a.now - began; waited > callCost {
		a.idle += waited
	}
	if errno == unix.EINTR {
		return nil
	}
	if errno != 0 {
		return fmt.Errorf("waiting for the drive: %w", errno)
	}
	for _, event := range a.events[:n] {
		r, s := a.slots[event.data], a.iocbs[event.data]
		var err error
		switch {
		case event.result < 0:
			err = unix.Errno(-event.result)
		case uint64(event.result) != s.bytes:
			err = io.ErrUnexpectedEOF
		case r.Op == device.Read:
			copy(r.Data, s.inUse)
		}
		a.finish(int(event.data), err)
	}
	return nil
}

// send submits the queue, or as much as the kernel has room for.
func (a *aio) send() {
	rest := a.queued
	for len(rest) > 0 {
		n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, a.context, uintptr(min(len(rest), aioBatch)), uintptr(unsafe.Pointer(&rest[0])))
		if errors.Is(errno, unix.EAGAIN) {
			break
		}
		if errno != 0 { // The error is the first request's alone.
			slot := int(rest[0].data)
			a.completeLocally(a.slots[slot], errno)
			a.free, a.slots[slot], n = append(a.free, slot), nil, 1
		}
		rest = rest[n:]
	}
	a.queued = a.queued[:copy(a.queued, rest)]
}

// Close waits for the requests in flight, as the kernel holds their buffers.
func (a *aio) Close() error {
	_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, a.context, 0, 0) // Fails only on a context that is gone.
	return a.file.Close()
}
