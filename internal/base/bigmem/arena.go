package bigmem

import (
	"math/bits"
	"os"

	"golang.org/x/sys/unix"
)

// An arena's smallest block has 1<<blockShift bytes.
const blockShift = 12

// An Arena hands out payload buffers from one fixed region, as a buddy
// allocator. The region is outside Go's heap, so payloads neither cause garbage
// collections nor wait for one to be freed, and pages that are never used cost
// nothing. Low addresses go first, which keeps a light load in the cache.
type Arena struct {
	mem []byte
	// largest is a binary tree over the blocks, rooted at index 1. A node holds
	// the rank of the largest free block under it, or 0.
	largest []uint8
	top     uint8
}

// rank is 1 for what fits the smallest block, and one more for each doubling.
func rank(n int) uint8 { return uint8(bits.Len(uint(n-1)>>blockShift)) + 1 }

// BlockSize is how much of an arena a buffer of n bytes takes.
func BlockSize(n int) int { return 1 << (blockShift + rank(n) - 1) }

// Map reserves n bytes outside the heap. The caller must Munmap them.
func Map(n int) ([]byte, error) {
	mem, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	return mem, os.NewSyscallError("mmap", err)
}

// Bytes is the memory that offsets count in.
func (a *Arena) Bytes() []byte { return a.mem }

// ArenaIn takes memory whose length is a power of two.
func ArenaIn(mem []byte) Arena {
	a := Arena{mem: mem, largest: make([]uint8, 2*len(mem)>>blockShift), top: rank(len(mem))}
	for node := 1; node < len(a.largest); node++ {
		a.largest[node] = a.top + 1 - uint8(bits.Len(uint(node)))
	}
	return a
}

// Take finds room for n bytes, n above 0, and gives its offset in Bytes.
func (a *Arena) Take(n int) (offset int, ok bool) {
	want := rank(n)
	if a.largest[1] < want {
		return 0, false
	}
	node := 1
	for r := a.top; r > want; r-- {
		if node *= 2; a.largest[node] < want {
			node++
		}
	}
	a.set(node, want, 0)
	return node*BlockSize(n) - len(a.mem), true
}

// Give frees what Take(n) gave.
func (a *Arena) Give(offset, n int) {
	r := rank(n)
	a.set((offset+len(a.mem))>>(blockShift+r-1), r, r)
}

// set changes a node of rank r and brings those above it up to date.
func (a *Arena) set(node int, r, largest uint8) {
	for ; node > 0 && a.largest[node] != largest; node, r = node/2, r+1 {
		a.largest[node] = largest
		if buddy := a.largest[node^1]; largest == r && buddy == r {
			largest++
		} else {
			largest = max(largest, buddy)
		}
	}
}
