package raid

import "math/bits"

// A freeList keeps objects for reuse.
type freeList[T any] []*T

// get gives nil when the list is empty.
func (l *freeList[T]) get() *T {
	n := len(*l) - 1
	if n < 0 {
		return nil
	}
	v := (*l)[n]
	*l = (*l)[:n]
	return v
}

func (l *freeList[T]) put(v *T) { *l = append(*l, v) }

// buffers keeps byte slices for reuse, by the power of two of their capacity.
type buffers struct {
	free [bits.UintSize][][]byte
	kept int
}

// get gives n bytes with any contents.
func (b *buffers) get(n int64) []byte {
	class := bits.Len64(uint64(n - 1))
	last := len(b.free[class]) - 1
	if last < 0 {
		return make([]byte, n, 1<<class)
	}
	p := b.free[class][last]
	b.free[class] = b.free[class][:last]
	b.kept -= cap(p)
	return p[:n]
}

func (b *buffers) put(p []byte) {
	if p != nil && b.kept < maxBuffered {
		class := bits.Len(uint(cap(p) - 1))
		b.free[class] = append(b.free[class], p)
		b.kept += cap(p)
	}
}
