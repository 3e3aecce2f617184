package store

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

func TestOverlayReadsBackAndLeavesItsBase(t *testing.T) {
	const size = 3*chunk + 100
	rapid.Check(t, func(t *rapid.T) {
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		scratch := func() *File {
			f, err := Scratch(size)
			must(err)
			t.Cleanup(func() { _ = f.Close() })
			return f
		}
		base, original := scratch(), make([]byte, size)
		copy(original[chunk:], bytes.Repeat([]byte{0xff}, size))
		must(base.Write(original[chunk:], chunk))
		o, want := NewOverlay(base, scratch(), size), bytes.Clone(original)
		for range 5 {
			offset := rapid.Int64Range(0, size-1).Draw(t, "offset")
			part := want[offset:][:rapid.Int64Range(1, size-offset).Draw(t, "length")]
			fill := rapid.ByteRange(0, 2).Draw(t, "fill")
			copy(part, bytes.Repeat([]byte{fill}, len(part)))
			if fill == 0 {
				must(o.Zero(offset, int64(len(part))))
			} else {
				must(o.Write(part, offset))
			}
		}
		got := make([]byte, size)
		if must(o.Read(got, 0)); !bytes.Equal(got, want) {
			t.Fatal("the overlay does not read back what was written")
		}
		for offset := int64(0); offset < size; {
			n, hole := o.Extent(offset, size-offset)
			if hole && !bytes.Equal(want[offset:][:n], make([]byte, n)) {
				t.Fatalf("the hole of %d bytes at %d holds data", n, offset)
			}
			offset += n
		}
		if must(base.Read(got, 0)); !bytes.Equal(got, original) {
			t.Fatal("the base has changed")
		}
	})
}
