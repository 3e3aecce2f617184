// Package bigmem makes the tables that grow with a drive's size, and says
// beforehand whether they fit.
package bigmem

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

// Table makes n zeros. A large table asks for huge pages, as random access
// otherwise spends most of its time in the processor's page walks.
func Table[T uint32 | uint64](n int64) []T {
	table := make([]T, n)
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(table))), uintptr(n)*unsafe.Sizeof(T(0)))
	if len(bytes) >= 2*hugePage {
		skip := -uintptr(unsafe.Pointer(&bytes[0])) % hugePage
		aligned := bytes[skip:]
		_ = unix.Madvise(aligned[:len(aligned)/hugePage*hugePage], unix.MADV_HUGEPAGE) // Only advice.
	}
	return table
}
