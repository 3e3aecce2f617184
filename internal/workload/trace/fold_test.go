package trace

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"flashemu/device"
)

type address struct {
	volume int32
	offset int64
}

// ledger remembers where each sector of a trace has gone.
type ledger struct {
	*Folder
	places map[address]int64
	users  map[int64]address
}

func (l ledger) note(t *rapid.T, from address, to int64) {
	if before, ok := l.places[from]; ok && before != to {
		t.Fatalf("%v moved from %d to %d", from, before, to)
	}
	if other, ok := l.users[to]; ok && other != from && (l.Shared() == 0 || slices.Contains(l.owners, 0)) {
		t.Fatalf("%v and %v share %d, unreported or with room left", from, other, to)
	}
	if l.size >= 1<<minChunkShift && (to-from.offset)%(1<<minChunkShift) != 0 {
		t.Fatalf("%v lost its alignment at %d", from, to)
	}
	l.places[from], l.users[to] = to, from
}

func TestFoldProperties(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.Int64Range(1, 8000).Draw(t, "sectors") * sector
		l := ledger{NewFolder(size), map[address]int64{}, map[int64]address{}}
		for range rapid.IntRange(1, 30).Draw(t, "requests") {
			r := Record{
				Volume: rapid.Int32Range(0, 2).Draw(t, "volume"),
				Offset: rapid.Int64Range(0, 2).Draw(t, "far")*size + rapid.Int64Range(0, size).Draw(t, "offset"),
				Bytes:  rapid.Int64Range(1, 150000).Draw(t, "bytes"),
			}
			from := address{r.Volume, r.Offset / sector * sector}
			for _, e := range l.Fold(nil, r) {
				if err := (&device.Request{Offset: e.Offset, Length: e.Length}).Check(size); err != nil {
					t.Fatal(err)
				}
				for to := e.Offset; to < e.Offset+e.Length; to, from.offset = to+sector, from.offset+sector {
					l.note(t, from, to)
				}
			}
			if over := from.offset - r.Offset - r.Bytes; over < 0 || over >= sector {
				t.Fatalf("%+v was covered up to %d", r, from.offset)
			}
		}
	})
}

func TestAVolumeThatFitsStaysPut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sectors := rapid.Int64Range(1, 1<<22).Draw(t, "sectors")
		f := NewFolder(sectors * sector)
		for range 20 {
			first := sectors - rapid.Int64Range(1, sectors).Draw(t, "from the end")
			want := Extent{first * sector, rapid.Int64Range(1, sectors-first).Draw(t, "length") * sector}
			op := rapid.SampledFrom([]device.Op{device.Read, device.Write, device.Trim}).Draw(t, "op")
			if got := f.Fold(nil, Record{Op: op, Offset: want.Offset, Bytes: want.Length}); !slices.Equal(got, []Extent{want}) {
				t.Fatalf("%v of %v went to %v", op, want, got)
			}
		}
	})
}

func TestManyVolumesFillTheDriveBeforeTheyShare(t *testing.T) {
	const volumes, each = 2000, 1 << 18
	f := NewFolder(volumes * each)
	for v := range int32(volumes) {
		f.Fold(nil, Record{Volume: v, Offset: 5 << 40, Bytes: each})
	}
	before := f.Shared()
	if f.Fold(nil, Record{Bytes: 1}); before != 0 || f.Shared() != 1 {
		t.Errorf("%d shared when full, %d after one more", before, f.Shared())
	}
}

func TestTrimSparesOtherData(t *testing.T) {
	const size, chunk = 1 << 20, 1 << minChunkShift
	f := NewFolder(size)
	f.Fold(nil, Record{Op: device.Write, Bytes: 1})
	for _, c := range []struct {
		offset, bytes int64
		want          Extent
	}{
		{size, size, Extent{chunk, size - chunk}},
		{100, 1000, Extent{512, 512}},
		{100, 100, Extent{}},
	} {
		if got := f.Fold(nil, Record{Op: device.Trim, Offset: c.offset, Bytes: c.bytes}); !slices.Equal(got, []Extent{c.want}) {
			t.Errorf("%+v: got %v", c, got)
		}
	}
	if f.owners[1] != 0 {
		t.Error("a trim claimed a slot")
	}
}

func TestTableIsBoundedOnAHugeDrive(t *testing.T) {
	if n := len(NewFolder(1<<50 + sector).owners); n > maxSlots {
		t.Errorf("%d slots", n)
	}
}
