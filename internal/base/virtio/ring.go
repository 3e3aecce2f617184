package virtio

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Flags of a Descriptor.
const (
	DescNext     = 1
	DescWrite    = 2
	DescIndirect = 4
)

const (
	// DescSize is the bytes of a Descriptor.
	DescSize = 16
	// Suppress in the flags of either half of a Ring asks the other end not to notify.
	Suppress = 1
)

// A Descriptor names one buffer of a request, or a table of them.
type Descriptor struct {
	Address     uint64
	Length      uint32
	Flags, Next uint16
}

// ReadDescriptor reads entry i of a table.
func ReadDescriptor(table []byte, i int) Descriptor {
	b := table[i*DescSize:][:DescSize]
	return Descriptor{Order.Uint64(b), Order.Uint32(b[8:]), Order.Uint16(b[12:]), Order.Uint16(b[14:])}
}

// Put makes d entry i of a table.
func (d Descriptor) Put(table []byte, i int) {
	b := table[i*DescSize:][:DescSize]
	Order.PutUint64(b, d.Address)
	Order.PutUint64(b[8:], uint64(d.Length)|uint64(d.Flags)<<32|uint64(d.Next)<<48)
}

// A Ring is a split virtqueue in shared memory. The driver writes Descriptors and
// Avail, and the device Used. Each of those two is flags, an index, Size entries and an
// event index. Avail lies on a multiple of 2 bytes, and Used of 4.
type Ring struct {
	// Size is a power of two.
	Size                     uint16
	Descriptors, Avail, Used []byte
}

// RingSizes gives the bytes of a ring's three parts.
func RingSizes(size int) (descriptors, avail, used int) {
	return DescSize * size, 6 + 2*size, 6 + 8*size
}

// load reads 16 bits that the other end writes, before any later read. Go's atomics
// start at 32 bits, so it reads the word around them, which lies in the same page.
func load(b []byte) uint16 {
	p := unsafe.Pointer(&b[0])
	within := uintptr(p) & 2
	return uint16(atomic.LoadUint32((*uint32)(unsafe.Add(p, -within))) >> (8 * within))
}

// publish sets flags and an index, after all earlier writes and before any later read.
func publish(b []byte, flags, index uint16) {
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&b[0])), uint32(flags)|uint32(index)<<16)
}

func (r *Ring) slot(index uint16) int { return int(index & (r.Size - 1)) }

// AvailFlags is the driver's.
func (r *Ring) AvailFlags() uint16 { return load(r.Avail) }

// AvailIndex counts the requests that the driver has offered.
func (r *Ring) AvailIndex() uint16 { return load(r.Avail[2:]) }

// AvailHead is the first descriptor of the request with that index.
func (r *Ring) AvailHead(index uint16) uint16 { return Order.Uint16(r.Avail[4+2*r.slot(index):]) }

// UsedEvent is the reply at which the driver wants its next interrupt.
func (r *Ring) UsedEvent() uint16 { return load(r.Avail[4+2*int(r.Size):]) }

// PutAvail offers a request, once PublishAvail follows.
func (r *Ring) PutAvail(index, head uint16) { Order.PutUint16(r.Avail[4+2*r.slot(index):], head) }

// PublishAvail needs Avail on a multiple of 4 bytes.
func (r *Ring) PublishAvail(flags, index uint16) { publish(r.Avail, flags, index) }

// UsedFlags is the device's.
func (r *Ring) UsedFlags() uint16 { return load(r.Used) }

// UsedIndex counts the device's replies.
func (r *Ring) UsedIndex() uint16 { return load(r.Used[2:]) }

// UsedHead is the first descriptor of the request that the reply with that index answers.
func (r *Ring) UsedHead(index uint16) uint32 { return Order.Uint32(r.Used[4+8*r.slot(index):]) }

// PutUsed answers a request, once PublishUsed follows.
func (r *Ring) PutUsed(index, head uint16, written uint32) {
	Order.PutUint64(r.Used[4+8*r.slot(index):], uint64(head)|uint64(written)<<32)
}

// PutAvailEvent names the request at which the device wants its next kick, once
// PublishUsed follows.
func (r *Ring) PutAvailEvent(index uint16) { Order.PutUint16(r.Used[4+8*int(r.Size):], index) }

// PublishUsed shows the driver the replies up to index.
func (r *Ring) PublishUsed(flags, index uint16) { publish(r.Used, flags, index) }

// Signal adds 1 to an eventfd that does not block.
func Signal(fd int) {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(fd), uintptr(unsafe.Pointer(&one)), 8) // If it is full, it is signalled.
}
