package bigmem

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestArenaMatchesABitmap(t *testing.T) {
	const blocks, block = 64, 1 << blockShift
	mem := make([]byte, blocks*block)
	rapid.Check(t, func(t *rapid.T) {
		a, used := ArenaIn(mem), make([]bool, blocks)
		var taken [][2]int
		mark := func(offset, n int, as bool) {
			copy(used[offset/block:], slices.Repeat([]bool{as}, BlockSize(n)/block))
		}
		t.Repeat(map[string]func(*rapid.T){
			"take": func(t *rapid.T) {
				n := rapid.IntRange(1, 2*len(mem)>>rapid.IntRange(0, 7).Draw(t, "scale")).Draw(t, "bytes")
				want, size := -1, BlockSize(n)
				for at := len(mem) - size; at >= 0; at -= size {
					if !slices.Contains(used[at/block:(at+size)/block], true) {
						want = at
					}
				}
				got, ok := a.Take(n)
				if size < n || ok != (want >= 0) || ok && got != want {
					t.Fatalf("Take(%d) = %d, %v; the lowest free block is at %d", n, got, ok, want)
				}
				if ok {
					mark(got, n, true)
					taken = append(taken, [2]int{got, n})
				}
			},
			"give": func(t *rapid.T) {
				if len(taken) > 0 {
					i := rapid.IntRange(0, len(taken)-1).Draw(t, "which")
					a.Give(taken[i][0], taken[i][1])
					mark(taken[i][0], taken[i][1], false)
					taken = slices.Delete(taken, i, i+1)
				}
			},
		})
	})
}
