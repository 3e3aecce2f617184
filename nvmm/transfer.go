package nvmm

import (
	"cmp"
	"errors"

	"flashemu/device"
)

// maxFills bounds the reads in flight on the drive, far above what fills its dies.
const maxFills = 1 << 14

// A transfer is a request to the drive. It carries no data.
type transfer struct {
	device.Request
	volume  *Volume
	waiters []*access
	// line is the one that a read fills.
	line lineID
	// Writes in flight are numbered, and linked in that order.
	number       uint64
	older, newer *transfer
}

// transfers is the traffic to the drive.
type transfers struct {
	idle          []*transfer
	fills, writes int
	// sentinel heads the list of writes, and written counts all ever begun.
	sentinel transfer
	written  uint64
	// writeErr is the first failed write since a flush last reported one.
	writeErr error
}

// send submits a request, which a waits for unless it is nil.
func (v *Volume) send(op device.Op, address, length int64, a *access) *transfer {
	var t *transfer
	if idle := v.transfers.idle; len(idle) > 0 {
		t, v.transfers.idle = idle[len(idle)-1], idle[:len(idle)-1]
	} else {
		t = &transfer{volume: v}
		t.Done = t.done
	}
	t.Op, t.Offset, t.Length, t.Err = op, address, length, nil
	a.await(t)
	v.drive.Submit(&t.Request)
	return t
}

func (a *access) await(t *transfer) {
	if a != nil && t != nil {
		a.pending++
		t.waiters = append(t.waiters, a)
	}
}

func (v *Volume) fill(id lineID, from slot) {
	t := v.send(device.Read, v.address(from), v.config.SegmentSize, nil)
	t.line, v.cache.lines[id].fill = id, t
	v.transfers.fills++
}

// writeBack cleans a line, and reports false if the buffer has no room for that.
func (v *Volume) writeBack(id lineID) bool {
	all := &v.transfers
	if v.cache.lines[id].dirtied == 0 {
		return true
	}
	if all.writes >= v.config.WritebackBuffer {
		return false
	}
	if v.cache.clean(id); v.driveWritable() != nil {
		return true // The bytes are in the contents, though no flash can take them.
	}
	t := v.send(device.Write, v.address(v.table.slotOf(v.cache.tags[id]-1)), v.config.SegmentSize, nil)
	all.writes++
	all.written++
	t.number, t.older, t.newer = all.written, all.sentinel.older, &all.sentinel
	t.older.newer, all.sentinel.older = t, t
	v.counts.WrittenBackBytes += v.config.SegmentSize
	return true
}

// writesEnded reports whether the writes up to a number have all ended.
func (all *transfers) writesEnded(number uint64) bool {
	return all.writes == 0 || all.sentinel.newer.number > number
}

func (t *transfer) done(*device.Request) {
	v, all := t.volume, &t.volume.transfers
	if errors.Is(t.Err, device.ErrReadOnly) {
		v.refusal, t.Err = t.Err, nil // The request behind it has taken effect.
	}
	switch t.Op {
	case device.Read:
		all.fills--
		if l := &v.cache.lines[t.line]; l.fill == t {
			if l.fill = nil; t.Err != nil && l.dirtied == 0 {
				v.cache.empty(t.line)
			}
		}
	case device.Write:
		all.writes--
		t.older.newer, t.newer.older = t.newer, t.older
		all.writeErr = cmp.Or(all.writeErr, t.Err)
	}
	for _, a := range t.waiters {
		a.err = cmp.Or(a.err, t.Err)
		a.release()
	}
	clear(t.waiters)
	t.waiters = t.waiters[:0]
	all.idle = append(all.idle, t)
	v.resume()
}

// A stream is a run of requests, each of which began where the last one ended.
type stream struct {
	end int64
	// ahead is the first segment that has not been prefetched for it.
	ahead segment
	used  uint64
}

// prefetch reads ahead of a if it continues one of the streams.
func (v *Volume) prefetch(a *access) {
	s, continues := &v.streams[0], false
	for i := range v.streams {
		other := &v.streams[i]
		if continues = other.end == a.request.Offset && other.used != 0; continues || other.used < s.used {
			s = other
		}
		if continues {
			break
		}
	}
	s.end, s.used = a.end, v.cache.clock
	next := segment((a.end-1)>>v.shift) + 1
	if !continues {
		s.ahead = next
		return
	}
	last := segment(min(int64(next)+int64(v.config.Prefetch), int64(len(v.table.current))))
	for s.ahead = max(s.ahead, next); s.ahead < last && v.transfers.fills < maxFills; s.ahead++ {
		if v.cache.find(s.ahead) != 0 {
			continue
		}
		id := v.cache.victim(s.ahead)
		if !v.writeBack(id) {
			return
		}
		v.cache.tags[id], v.cache.lines[id] = s.ahead+1, line{prefetched: true}
		v.cache.touch(id)
		v.fill(id, v.table.slotOf(s.ahead))
		v.counts.Prefetches++
	}
}
