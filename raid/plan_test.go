package raid

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func sized(chunks ...int64) []Drive {
	var drives []Drive
	for _, n := range chunks {
		drives = append(drives, Drive{n * pageSize, quick})
	}
	return drives
}

func mustPlan(t tester, shape Shape, drives []Drive) *Plan {
	t.Helper()
	p, err := NewPlan(shape, drives)
	must(t, err)
	return p
}

func TestPapersLayouts(t *testing.T) {
	if got := mustPlan(t, Shape{5, 3, pageSize, Static}, sized(6, 4, 2, 5, 2)).Stripes(); got != 6 {
		t.Errorf("figure 53 has %d stripes, want 6", got)
	}
	p := mustPlan(t, Shape{5, 3, 64 * kiB, Static}, pool1(giB))
	if idle := 530*giB - p.Stripes()*3*p.Chunk; idle < 0 || idle >= 3*p.Chunk {
		t.Errorf("the first pool leaves %d bytes idle, want less than a stripe", idle)
	}
	// Member 3 must be in 80 GiB of the 176⅔ GiB of stripes, which leaves 96⅔.
	if g := p.Groups[0]; !slices.Equal(g.Members, []int{0, 1, 2}) || g.Stripes < p.Stripes()-80*giB/p.Chunk {
		t.Errorf("the first group is %v, want all that the NVMe drives can hold alone", g)
	}
	if g := p.Groups[len(p.Groups)-1]; !slices.Equal(g.Members, []int{3, 4, 5}) {
		t.Errorf("the last group is %v, want the SATA drives", g)
	}
	p = mustPlan(t, Shape{6, 6, 64 * kiB, Static}, pool2(giB))
	if tiB := float64(p.Stripes()*6*p.Chunk) / (1 << 40); math.Abs(tiB-8.51) > 0.005 {
		t.Errorf("the second pool has %.3f TiB in stripes, want 8.51", tiB)
	}
}

func TestSymmetricJoinsEqualPartitions(t *testing.T) {
	got := mustPlan(t, Shape{5, 3, pageSize, Symmetric}, pool1(pageSize)).Groups
	if want := "[{[0 1 2] 100} {[0 3 4] 50} {[1 3 5] 20}]"; fmt.Sprint(got) != want {
		t.Errorf("groups are %v, want %s", got, want)
	}
}

// bruteForce tries every sequence of stripes. It gives the most that there can
// be, and among those plans the most that lie on the drives in the mask alone.
func bruteForce(room [7]int64, width int, mask uint, memo map[[7]int64][2]int64) [2]int64 {
	best, known := memo[room]
	if known {
		return best
	}
	for set := range uint(1 << len(room)) {
		if bits.OnesCount(set) != width {
			continue
		}
		rest := room
		for i := range rest {
			rest[i] -= int64(set >> i & 1)
		}
		if slices.Min(rest[:]) < 0 {
			continue
		}
		got := bruteForce(rest, width, mask, memo)
		if got[0]++; set&^mask == 0 {
			got[1]++
		}
		if slices.Compare(got[:], best[:]) > 0 {
			best = got
		}
	}
	memo[room] = best
	return best
}

func TestBruteForceAgrees(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		width := rapid.IntRange(3, 5).Draw(t, "width")
		chunks := rapid.SliceOfN(rapid.Int64Range(1, 5), width, 7).Draw(t, "chunks")
		mask := rapid.UintRange(1, 1<<len(chunks)-1).Draw(t, "quick drives")
		drives := sized(chunks...)
		for i := range drives {
			if mask>>i&1 == 0 {
				drives[i].Speed = slow
			}
		}
		p := mustPlan(t, Shape{5, width, pageSize, Static}, drives)
		got := [2]int64{p.Stripes(), 0}
		for _, g := range p.Groups {
			if slices.ContainsFunc(g.Members, func(m int) bool { return mask>>m&1 == 0 }) {
				break
			}
			got[1] += g.Stripes
		}
		var room [7]int64
		copy(room[:], chunks)
		if want := bruteForce(room, width, mask, map[[7]int64][2]int64{}); got != want {
			t.Fatalf("stripes, and leading ones on quick drives: %v, want %v", got, want)
		}
	})
}

func TestEveryColumnHasItsOwnPlace(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shape := Shape{rapid.IntRange(5, 6).Draw(t, "level"), rapid.IntRange(4, 8).Draw(t, "width"), pageSize,
			rapid.SampledFrom([]Layout{Symmetric, Static, Adaptive}).Draw(t, "layout")}
		drives := sized(rapid.SliceOfN(rapid.Int64Range(1, 200), shape.Width, 20).Draw(t, "chunks")...)
		for i := range drives {
			drives[i].Speed.Write /= rapid.Float64Range(1, 20).Draw(t, "slowness")
		}
		p := mustPlan(t, shape, drives)
		ad, err := newAddresses(p, len(drives))
		must(t, err)
		if p.Spare*100 > ad.stripes*ad.slots {
			t.Fatalf("%d of %d slots are spare", p.Spare, ad.stripes*ad.slots)
		}
		for stripe := range ad.stripes {
			var members []int
			for column := range shape.Width {
				l := ad.segment(stripe).lane(stripe, column)
				at := stripe + l.intercept
				if slices.Contains(members, l.member) || at < 0 || at >= drives[l.member].Size/pageSize {
					t.Fatalf("stripe %d has column %d at chunk %d of member %d, after %v", stripe, column, at, l.member, members)
				}
				if s, c := ad.owner(l.member, at); s != stripe || c != column {
					t.Fatalf("stripe %d, column %d maps back to %d, %d", stripe, column, s, c)
				}
				members = append(members, l.member)
			}
		}
	})
}

func TestParityRotates(t *testing.T) {
	ad, err := newAddresses(mustPlan(t, Shape{5, 4, pageSize, Static}, sized(8, 8, 8, 8)), 4)
	must(t, err)
	var got []int
	for stripe := range int64(5) {
		got = append(got, ad.segment(stripe).lane(stripe, 3).member)
	}
	if want := []int{3, 2, 1, 0, 3}; !slices.Equal(got, want) {
		t.Errorf("parity lies on %v, want %v", got, want)
	}
}

func TestPlanRefuses(t *testing.T) {
	four := sized(8, 8, 8, 8)
	for _, c := range []struct {
		shape  Shape
		drives []Drive
		want   string
	}{
		{Shape{1, 3, pageSize, Static}, four, "use 5 or 6"},
		{Shape{6, 3, pageSize, Static}, four, "use 4 to 64"},
		{Shape{5, 5, pageSize, Static}, four, "there are 4"},
		{Shape{5, 3, 4000, Static}, four, "multiple of 4KiB"},
		{Shape{5, 3, pageSize, "linear"}, four, "symmetric, static or adaptive"},
		{Shape{5, 3, pageSize, Static}, sized(8, 0, 8), "member 1 has 0 bytes"},
		{Shape{5, 3, pageSize, Static}, equal(1025, giB), "limit of 1024"},
		{Shape{5, 3, pageSize, Static}, append(sized(8, 8), Drive{Size: giB}), "member 2: speed"},
	} {
		if _, err := NewPlan(c.shape, c.drives); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: error %v, want %q", c.shape, err, c.want)
		}
	}
}
