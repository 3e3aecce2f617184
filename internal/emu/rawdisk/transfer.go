package rawdisk

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"math/bits"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/profile"
)

const (
	// block is the shortest run of zeros that becomes a hole.
	block = 4 << 10
	// batch is the bytes of one request.
	batch = 1 << 20
)

var zeros [batch]byte

// A Disk is a device with the queue that runs it.
type Disk struct {
	Queue *device.Queue
	device.Device
}

// do runs one request on the virtual clock.
func (d Disk) do(op device.Op, data []byte, offset int64) error {
	done := false
	r := device.Request{Op: op, Offset: offset, Length: int64(len(data)), Data: data, Done: func(*device.Request) { done = true }}
	for d.Submit(&r); !done; {
		if !d.Queue.Step() {
			r.Err = errors.New("the device never answered")
			break
		}
	}
	if r.Err != nil {
		return fmt.Errorf("%v at byte %d of the drive: %w", op, offset, r.Err)
	}
	return nil
}

// Moved counts the bytes of a raw image, and those of its blocks that are not all zeros.
type Moved struct {
	Raw  int64 `json:"raw_bytes"`
	Data int64 `json:"data_bytes"`
}

// dataRuns gives the runs of blocks that are not all zeros, each with its offset.
func dataRuns(p []byte) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		start := 0
		for at := 0; at < len(p); at += block {
			if b := p[at:min(at+block, len(p))]; bytes.Equal(b, zeros[:len(b)]) {
				if at > start && !yield(int64(start), p[start:at]) {
					return
				}
				start = at + block
			}
		}
		if start < len(p) {
			yield(int64(start), p[start:])
		}
	}
}

// Fit sets c.Size to the source's size in whole sectors, unless the user chose a
// size. If that is too small for the profile, it takes the next power of two that is
// large enough. For a stream, the profile's own size stays.
func (s *Source) Fit(c *profile.Choice) {
	if c.SetsSize() || c.Size != 0 || s.Size == 0 {
		return
	}
	own, err := profile.Load(*c)
	exact := roundUp(s.Size, device.SectorSize)
	for c.Size = exact; err == nil && c.Size < own.Drive.Size; c.Size = 1 << bits.Len64(uint64(c.Size)) {
		if _, err := profile.Load(*c); err == nil {
			return
		}
	}
	if c.Size = exact; err == nil {
		c.Size = max(exact, own.Drive.Size)
	}
}

// Import writes the source to the start of an empty disk. A last part of a sector
// is filled with zeros. progress is told the share done.
func (s *Source) Import(ctx context.Context, to Disk, progress func(done float64)) (m Moved, err error) {
	if s.Size > to.Size() {
		return m, usage.Errorf("%s has %d bytes, and the drive only %d; make the drive at least %s",
			s.Name, s.Size, to.Size(), units.ExactSize(roundUp(s.Size, device.SectorSize)))
	}
	buffer := make([]byte, batch)
	for {
		data, offset, err := s.next(ctx, buffer)
		switch m.Raw = offset + int64(len(data)); {
		case err != nil:
			return m, err
		case len(data) == 0:
			return m, to.do(device.Flush, nil, 0)
		case m.Raw > to.Size():
			return m, usage.Errorf("%s is longer than the drive's %s; make the drive larger, as with --size", s.Name, units.ExactSize(to.Size()))
		}
		sectors := buffer[:roundUp(int64(len(data)), device.SectorSize)]
		clear(sectors[len(data):])
		for at, run := range dataRuns(sectors) {
			if err := to.do(device.Write, run, offset+at); err != nil {
				return m, err
			}
			m.Data += int64(len(run))
		}
		progress(float64(m.Raw) / float64(cmp.Or(s.Size, to.Size())))
	}
}

// each calls write, in order, for every run of the disk that is not zeros.
func (d Disk) each(ctx context.Context, write func(p []byte, offset int64) error, progress func(done float64)) (Moved, error) {
	m, buffer := Moved{Raw: d.Size()}, make([]byte, batch)
	sparse, _ := d.Device.(device.Sparse)
	for offset := int64(0); offset < m.Raw && ctx.Err() == nil; progress(float64(offset) / float64(m.Raw)) {
		length, hole := min(batch, m.Raw-offset), false
		if sparse != nil {
			length, hole = sparse.Extent(offset, m.Raw-offset)
		}
		end := offset + length
		for ; !hole && offset < end && ctx.Err() == nil; offset += batch {
			data := buffer[:min(batch, end-offset)]
			if err := d.do(device.Read, data, offset); err != nil {
				return m, err
			}
			for at, run := range dataRuns(data) {
				if err := write(run, offset+at); err != nil {
					return m, err
				}
				m.Data += int64(len(run))
			}
		}
		offset = end
	}
	return m, ctx.Err()
}

// CopyTo writes the disk's data to an empty one that is at least as long.
func (d Disk) CopyTo(ctx context.Context, to Disk) error {
	_, err := d.each(ctx, func(p []byte, offset int64) error { return to.do(device.Write, p, offset) }, func(float64) {})
	return err
}
