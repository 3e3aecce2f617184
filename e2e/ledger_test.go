package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
)

const sector = 512

// A ledger knows what each sector of a range may hold. Every sector that it
// writes is one stamp, never used before, over and over; zeros are stamp 0.
type ledger struct {
	start int64
	// held is what was last acknowledged. maybe differs from it while a change is
	// in flight, and either may be found after a crash.
	held, maybe []uint64
	random      *rand.Rand
	// hot, if not 0, takes nine requests in ten to the last so many sectors.
	hot int64
	// writes counts the acknowledged changes.
	writes int
}

func newLedger(start, length int64, random *rand.Rand) *ledger {
	return &ledger{start: start, held: make([]uint64, length/sector), maybe: make([]uint64, length/sector), random: random}
}

func stamped(stamp uint64) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, stamp), sector/8)
}

// wrongData is a failure of the drive, as against a lost connection.
type wrongData struct{ error }

// batch sends up to n random requests that do not overlap, and checks the reads.
func (l *ledger) batch(c *client, n int) error {
	var requests []nbdRequest
	for range n {
		r := l.draw()
		overlaps := func(o nbdRequest) bool { return r.offset < o.offset+o.length && o.offset < r.offset+r.length }
		if !slices.ContainsFunc(requests, overlaps) {
			requests = append(requests, l.prepare(r))
		}
	}
	var wrong error
	err := c.exchange(requests, func(i int) {
		r := requests[i]
		if first := (r.offset - l.start) / sector; r.command == nbdRead && wrong == nil {
			wrong = l.check(first, r.data)
		} else if r.command != nbdRead && r.command != nbdFlush {
			copy(l.held[first:], l.maybe[first:][:r.length/sector])
			l.writes++
		}
	})
	if wrong != nil {
		return wrong
	}
	return err
}

func (l *ledger) draw() nbdRequest {
	if l.random.IntN(200) == 0 {
		return nbdRequest{command: nbdFlush}
	}
	sectors := int64(len(l.held))
	count := min(sectors, 1+l.random.Int64N([]int64{8, 8, 64, 600}[l.random.IntN(4)]))
	first := l.random.Int64N(sectors - count + 1)
	if l.hot > 0 && l.random.IntN(10) > 0 {
		first = sectors - count - l.random.Int64N(l.hot)
	}
	commands := []uint16{nbdWrite, nbdWrite, nbdWrite, nbdWrite, nbdRead, nbdRead, nbdRead, nbdRead, nbdTrim, nbdWriteZeroes}
	r := nbdRequest{command: commands[l.random.IntN(len(commands))], offset: l.start + first*sector, length: count * sector}
	if r.command == nbdWrite && l.random.IntN(100) == 0 {
		r.flags = nbdFUA
	}
	return r
}

// prepare gives a request its buffer, and notes what it may change.
func (l *ledger) prepare(r nbdRequest) nbdRequest {
	switch first := (r.offset - l.start) / sector; r.command {
	case nbdRead:
		r.data = make([]byte, r.length)
	case nbdWrite:
		for i := range r.length / sector {
			l.maybe[first+i] = l.random.Uint64() | 1
			r.data = append(r.data, stamped(l.maybe[first+i])...)
		}
	case nbdTrim, nbdWriteZeroes:
		clear(l.maybe[first:][:r.length/sector])
	}
	return r
}

// check compares sectors that were read, and settles those that were in doubt.
func (l *ledger) check(first int64, data []byte) error {
	for i := first; len(data) > 0; i, data = i+1, data[sector:] {
		stamp := binary.LittleEndian.Uint64(data)
		if whole := bytes.Equal(data[:sector-8], data[8:sector]); !whole || stamp != l.held[i] && stamp != l.maybe[i] {
			return wrongData{fmt.Errorf("the sector at %d holds %x (whole: %v); want %x or %x", l.start+i*sector, stamp, whole, l.held[i], l.maybe[i])}
		}
		l.held[i], l.maybe[i] = stamp, stamp
	}
	return nil
}

// verify reads the whole range.
func (l *ledger) verify(c *client) error {
	r := l.prepare(nbdRequest{command: nbdRead, offset: l.start, length: int64(len(l.held)) * sector})
	if err := c.exchange([]nbdRequest{r}, nil); err != nil {
		return err
	}
	return l.check(0, r.data)
}

func seeded() *rand.Rand { return rand.New(rand.NewPCG(1, 2)) }
