package raid

import (
	"cmp"
	"fmt"
	"slices"
	"sort"
	"time"
)

// A Layout is a way to spread a volume over drives.
type Layout string

// The layouts.
const (
	// Symmetric joins conventional arrays end to end. Each is made of equal
	// partitions of the drives with the most room left.
	Symmetric Layout = "symmetric"
	// Static makes the most stripes, with the fastest at the lowest addresses.
	Static Layout = "static"
	// Adaptive is Static, and moves hot chunks to fast members.
	Adaptive Layout = "adaptive"
)

// Limits of a plan.
const (
	maxDrives    = 1024
	maxWidth     = 64 // A set of columns is one uint64.
	minChunk     = 4 << 10
	maxChunk     = 1 << 30
	maxDriveSize = 1 << 50
	// maxSpare slots are enough to keep every migration in flight supplied.
	maxSpare = 64
)

// speedClassRatio is how much slower than the fastest of its class a drive may be.
const speedClassRatio = 1.5

// Speed is what a drive does when new.
type Speed struct {
	// Read and Write are bytes per second under a deep queue.
	Read, Write float64
	// Latency is the time of one small read on an idle drive.
	Latency time.Duration
	// Program is how long a read may have to wait for a write before it.
	Program time.Duration
}

// mixed is the bandwidth when as much is written as is read.
func (s Speed) mixed() float64 { return 2 / (1/s.Read + 1/s.Write) }

func (s Speed) check() error {
	if !(s.Read > 0 && s.Write > 0) || s.Latency < 0 || s.Program < 0 {
		return fmt.Errorf("speed %+v needs bandwidths above 0 and times of 0 or more", s)
	}
	return nil
}

// A Drive is what planning needs to know of a member.
type Drive struct {
	Size  int64
	Speed Speed
}

// A Shape is what all stripes of an array have in common.
type Shape struct {
	// Level is 5 or 6.
	Level int `json:"level"`
	// Width is the number of chunks in a stripe, parity included.
	Width int `json:"width"`
	// Chunk is the size of a chunk in bytes.
	Chunk  int64  `json:"chunk"`
	Layout Layout `json:"layout"`
}

func (s Shape) parities() int { return s.Level - 4 }
func (s Shape) slots() int    { return s.Width - s.parities() }

func (s Shape) check(drives int) error {
	switch {
	case s.Level != 5 && s.Level != 6:
		return fmt.Errorf("level = %d is not supported; use 5 or 6", s.Level)
	case s.Layout != Symmetric && s.Layout != Static && s.Layout != Adaptive:
		return fmt.Errorf("layout = %q is unknown; use symmetric, static or adaptive", s.Layout)
	case s.Width < s.parities()+2 || s.Width > maxWidth:
		return fmt.Errorf("width = %d does not suit RAID %d; use %d to %d", s.Width, s.Level, s.parities()+2, maxWidth)
	case s.Chunk < minChunk || s.Chunk > maxChunk || s.Chunk%minChunk != 0:
		return fmt.Errorf("chunk = %d bytes is not supported; use a multiple of 4KiB, up to 1GiB", s.Chunk)
	case drives < s.Width:
		return fmt.Errorf("width = %d needs as many members, and there are %d; add members or lower the width", s.Width, drives)
	case drives > maxDrives:
		return fmt.Errorf("%d members are more than the limit of %d", drives, maxDrives)
	}
	return nil
}

// A Group is a run of stripes that lie on the same members.
type Group struct {
	Members []int `json:"members"`
	Stripes int64 `json:"stripes"`
}

// A Plan says which members hold each stripe.
type Plan struct {
	Shape
	// Groups are in order of address, both in the volume and on each member.
	Groups []Group `json:"groups"`
	// Spare is the number of slots, at most 1% of all, kept free for migration.
	Spare int64 `json:"spare"`
}

// Stripes is the number of stripes in all groups.
func (p *Plan) Stripes() int64 {
	var n int64
	for _, g := range p.Groups {
		n += g.Stripes
	}
	return n
}

// maxServedChunk bounds the memory and the log space that one op takes.
const maxServedChunk = 4 << 20

// Servable says why a plan cannot be made into an Array, if it cannot.
func (p *Plan) Servable() error {
	if p.Chunk > maxServedChunk {
		return fmt.Errorf("chunk = %d bytes is too large to serve; use at most 4MiB", p.Chunk)
	}
	return nil
}

// Size is the size of the volume in bytes.
func (p *Plan) Size() int64 { return (p.Stripes()*int64(p.slots()) - p.Spare) * p.Chunk }

// NewPlan lays stripes of the given shape over drives.
func NewPlan(shape Shape, drives []Drive) (*Plan, error) {
	if err := shape.check(len(drives)); err != nil {
		return nil, err
	}
	room := make([]int64, len(drives))
	for i, d := range drives {
		if d.Size < shape.Chunk || d.Size > maxDriveSize {
			return nil, fmt.Errorf("member %d has %d bytes; it needs from one chunk (%d bytes) to 1PiB", i, d.Size, shape.Chunk)
		}
		if err := d.Speed.check(); err != nil {
			return nil, fmt.Errorf("member %d: %w", i, err)
		}
		room[i] = d.Size / shape.Chunk
	}
	p := &Plan{Shape: shape}
	if shape.Layout == Symmetric {
		p.Groups = partition(room, shape.Width)
		return p, nil
	}
	p.Groups = distribute(room, shape.Width, drives)
	if shape.Layout == Adaptive {
		p.Spare = min(p.Stripes()*int64(p.slots())/100, maxSpare)
	}
	return p, nil
}

// partition does what an administrator does with mdadm and device-mapper. It
// is the baseline of Jiao's section 6.5.4.
func partition(room []int64, width int) []Group {
	var groups []Group
	order := indexes(len(room))
	for {
		slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(room[b], room[a]), a-b) })
		g := Group{slices.Sorted(slices.Values(order[:width])), room[order[width-1]]}
		if g.Stripes == 0 {
			return groups
		}
		for _, m := range g.Members {
			room[m] -= g.Stripes
		}
		groups = append(groups, g)
	}
}

func indexes(n int) []int {
	all := make([]int, n)
	for i := range all {
		all[i] = i
	}
	return all
}

// largest gives the greatest n in 0 to limit for which ok holds. It must hold
// for 0, and for nothing above a number for which it fails.
func largest(limit int64, ok func(int64) bool) int64 {
	return int64(sort.Search(int(limit), func(n int) bool { return !ok(int64(n) + 1) }))
}

// A pool is the room left on the drives, in chunks, and the stripes still to be
// made of it. There is always room for those.
type pool struct {
	room    []int64
	width   int64
	stripes int64
}

// supply is how many chunks all drives can give to n stripes, as none may give
// two to one stripe. The stripes can be made exactly if it reaches width × n.
func (p *pool) supply(n int64) int64 {
	var sum int64
	for _, r := range p.room {
		sum += min(r, n)
	}
	return sum
}

// distribute makes the most stripes that the drives allow. Class by class, from
// the fastest, it makes as many as it can of that class alone, and then of that
// class with what the faster ones have left.
func distribute(room []int64, width int, drives []Drive) []Group {
	p := pool{room: room, width: int64(width)}
	p.stripes = largest(p.supply(maxDriveSize)/p.width, func(n int64) bool { return p.supply(n) >= p.width*n })

	speed := make([]float64, len(drives))
	for i, d := range drives {
		speed[i] = d.Speed.mixed()
	}
	order := indexes(len(room))
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(speed[b], speed[a]) })
	var groups []Group
	for first, end := 0, 0; first < len(order); first = end {
		for end = first + 1; end < len(order) && speed[order[end]]*speedClassRatio >= speed[order[first]]; {
			end++
		}
		groups = append(groups, p.take(order[first:end])...)
		groups = append(groups, p.take(order[:end])...)
	}

	// A stripe takes the sum of its members' times, if each is used as often.
	cost := func(g Group) (sum float64) {
		for _, m := range g.Members {
			sum += 1 / speed[m]
		}
		return sum
	}
	slices.SortStableFunc(groups, func(a, b Group) int { return cmp.Compare(cost(a), cost(b)) })
	for _, g := range groups {
		slices.Sort(g.Members)
	}
	return groups
}

// take makes as many stripes of the given drives alone as leave the rest of the
// pool's stripes possible.
func (p *pool) take(drives []int) []Group {
	n := largest(p.stripes, func(n int64) bool {
		rest := p.stripes - n
		var own, surplus int64 // Surplus is room that the rest could not use anyway.
		for _, d := range drives {
			own += min(p.room[d], n)
			surplus += min(max(p.room[d]-rest, 0), n)
		}
		return own >= p.width*n && p.supply(rest)-max(p.width*n-surplus, 0) >= p.width*rest
	})

	// Taking from the drives with the most room, down to a common level, leaves
	// the most for the rest.
	above := func(d int, level int64) int64 { return min(max(p.room[d]-level, 0), n) }
	level := largest(slices.Max(p.room), func(level int64) bool {
		var sum int64
		for _, d := range drives {
			sum += above(d, level)
		}
		return sum >= p.width*n
	})
	share := make([]int64, len(drives))
	short := p.width * n
	for i, d := range drives {
		share[i] = above(d, level+1)
		short -= share[i]
	}
	for i, d := range drives {
		if short > 0 && above(d, level) > share[i] {
			share[i]++
			short--
		}
		p.room[d] -= share[i]
	}
	p.stripes -= n
	return makeGroups(drives, share, n, int(p.width))
}

// makeGroups makes n stripes in which drives[i] has share[i] chunks. A group has the
// drives that must be in every stripe left, and then the first that have room.
// It ends when one of them is full or another must be in every stripe left, so there
// are at most two groups for each drive.
func makeGroups(drives []int, share []int64, n int64, width int) []Group {
	var groups []Group
	chosen := make([]int, 0, width)
	for n > 0 {
		free := width
		for _, s := range share {
			if s == n {
				free--
			}
		}
		g := Group{make([]int, 0, width), n}
		chosen = chosen[:0]
		for i, s := range share {
			if s != n && (s == 0 || free == 0) {
				g.Stripes = min(g.Stripes, n-s)
				continue
			}
			if s != n {
				free--
			}
			chosen = append(chosen, i)
			g.Stripes = min(g.Stripes, s)
		}
		for _, i := range chosen {
			share[i] -= g.Stripes
			g.Members = append(g.Members, drives[i])
		}
		n -= g.Stripes
		groups = append(groups, g)
	}
	return groups
}
