package vhost

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/virtio"
)

// A region is a part of the client's memory, mapped into ours.
type region struct {
	virtio.Region
	// bytes is the part of mapping that Region describes.
	mapping, bytes []byte
	// sealed says that the client cannot cut it short, so that no use of it faults.
	sealed bool
}

// mapRegion closes fd.
func mapRegion(r virtio.Region, fd int) (region, error) {
	defer func() { _ = unix.Close(fd) }() // The mapping holds the file.
	// The seals come first, as they hold from then on. Huge pages may run out.
	seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
	var fs unix.Statfs_t
	sealed := err == nil && seals&unix.F_SEAL_SHRINK != 0 && unix.Fstatfs(fd, &fs) == nil && fs.Type == unix.TMPFS_MAGIC
	var file unix.Stat_t
	if err := unix.Fstat(fd, &file); err != nil {
		return region{}, os.NewSyscallError("fstat", err)
	}
	if size := uint64(file.Size); r.Size == 0 || r.Offset > size || r.Size > size-r.Offset || r.Guest+r.Size < r.Guest || r.User+r.Size < r.User {
		return region{}, fmt.Errorf("its memory region of %d bytes at %d does not fit a file of %d; give QEMU a memory backend with share=on", r.Size, r.Offset, size)
	}
	// From 0, as a file of huge pages takes no other offset.
	mapping, err := unix.Mmap(fd, 0, int(r.Offset+r.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	if err != nil {
		return region{}, fmt.Errorf("mapping its memory: %w", err)
	}
	return region{r, mapping, mapping[r.Offset:], sealed}, nil
}

func (r region) unmap() { _ = unix.Munmap(r.mapping) } // A region that was never mapped has nothing to free.

// memory is all of the client's that we can reach.
type memory []region

// from gives the bytes from a guest address to the end of its region, or nil.
func (m memory) from(address uint64) []byte {
	for i := range m {
		if r := &m[i]; address-r.Guest < r.Size {
			return r.bytes[address-r.Guest:]
		}
	}
	return nil
}

// inPlace gives the first length bytes of some buffers, if they lie in a row in sealed
// memory, and otherwise nil.
func (m memory) inPlace(list buffers, length int) []byte {
	b := list.parts[0]
	for i := range m {
		r := &m[i]
		if at := b.address - r.Guest; r.sealed && b.length >= length && at < r.Size && uint64(length) <= r.Size-at {
			return r.bytes[at:][:length:length]
		}
	}
	return nil
}

// user gives length bytes at an address of the client's own, or nil unless they lie in
// one region and on a multiple of align.
func (m memory) user(address uint64, length int, align uintptr) []byte {
	for _, r := range m {
		if at := address - r.User; at < r.Size && uint64(length) <= r.Size-at && uintptr(unsafe.Pointer(&r.bytes[at]))%align == 0 {
			return r.bytes[at:][:length]
		}
	}
	return nil
}

// A buffer is bytes at a guest address. It may run on from one region into the next.
type buffer struct {
	address uint64
	length  int
}

// has reports whether all of b can be reached.
func (m memory) has(b buffer) bool {
	for b.length > 0 {
		n := len(m.from(b.address))
		if n == 0 {
			return false
		}
		b.address, b.length = b.address+uint64(n), b.length-n
	}
	return true
}

// buffers are one direction of a request, as one run of bytes.
type buffers struct {
	parts  []buffer
	length int
}

type direction bool

const fromGuest, toGuest direction = false, true

// transfer copies p from or to the buffers, after their first skip bytes. It reports
// false if the client has taken that memory away.
func (m memory) transfer(p []byte, way direction, list buffers, skip int) bool {
	for _, b := range list.parts {
		passed := min(skip, b.length)
		b.address, b.length, skip = b.address+uint64(passed), b.length-passed, skip-passed
		for b.length > 0 && len(p) > 0 {
			guest := m.from(b.address)
			if guest = guest[:min(len(guest), b.length, len(p))]; len(guest) == 0 {
				return false
			}
			if way == toGuest {
				copy(guest, p)
			} else {
				copy(p, guest)
			}
			b.address, b.length, p = b.address+uint64(len(guest)), b.length-len(guest), p[len(guest):]
		}
	}
	return len(p) == 0
}
