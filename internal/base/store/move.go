package store

import "flashemu/device"

// A Move gives Dst the Length bytes at Src, and zeroes those. The two ranges do
// not overlap.
type Move struct {
	Dst    int64 `json:"dst"`
	Src    int64 `json:"src"`
	Length int64 `json:"length"`
}

// A Mover takes the steps of a Move in a File. Each may be repeated after a crash.
// They may run on another goroutine, as long as the File's own goroutine leaves the
// two ranges alone.
type Mover struct {
	Move
	owner *File
	// file shares the owner's descriptor, and knows of no holes.
	file *File
}

// Mover prepares a move. The File's own goroutine calls it.
func (f *File) Mover(m Move) *Mover {
	f.mark(m.Dst, m.Length)
	twin := &File{name: f.name, fd: f.fd, size: f.size, touched: make([]uint64, (max(m.Dst, m.Src)+m.Length)/chunk/64+1)}
	twin.mapping.Store(f.mapping.Load())
	twin.mark(m.Dst, m.Length)
	twin.mark(m.Src, m.Length)
	return &Mover{m, f, twin}
}

// eachRun calls f for each extent of the Length bytes at base, with its offset
// from there.
func (m *Mover) eachRun(base int64, f func(at, length int64, hole bool) error) error {
	defer m.owner.dirty.Store(true)
	for at := int64(0); at < m.Length; {
		length, hole := m.file.Extent(base+at, m.Length-at)
		if err := f(at, length, hole); err != nil {
			return err
		}
		at += length
	}
	return nil
}

// Reserve has the host set aside the room that Copy needs, where it can. No byte
// changes.
func (m *Mover) Reserve() error {
	return m.eachRun(m.Src, func(at, length int64, hole bool) error {
		if hole {
			return nil
		}
		return m.file.Reserve(m.Dst+at, length)
	})
}

// Unreserve gives that room back, for a move that will not happen.
func (m *Mover) Unreserve() {
	_ = m.eachRun(m.Dst, func(at, length int64, hole bool) error { // At worst the room stays taken.
		if hole {
			return m.file.Zero(m.Dst+at, length)
		}
		return nil
	})
}

// Copy makes the destination like the source, holes included.
func (m *Mover) Copy() error {
	const most = 1 << 20
	buffer := make([]byte, min(m.Length, most))
	return m.eachRun(m.Src, func(at, length int64, hole bool) (err error) {
		if hole {
			return m.file.Zero(m.Dst+at, length)
		}
		for end := at + length; at < end && err == nil; at += most {
			part := buffer[:min(end-at, most)]
			if err = m.file.Read(part, m.Src+at); err == nil {
				err = m.file.Write(part, m.Dst+at)
			}
		}
		return err
	})
}

// ZeroSource is the last step. Copy must not be taken again once it has begun.
func (m *Mover) ZeroSource() error {
	defer m.owner.dirty.Store(true)
	return m.file.Zero(m.Src, m.Length)
}

// Moved shows a store as it will be once an unfinished Move is complete.
type Moved struct {
	device.Store
	Move
	// Copied says that the destination is whole.
	Copied bool
	// Err answers changes to either range.
	Err error
}

// locate gives the length, up to limit, of the run at offset whose bytes lie
// together, and where they lie. That is negative for the source, which is zeros.
func (m Moved) locate(offset, limit int64) (length, at int64) {
	for _, edge := range [...]int64{m.Dst, m.Dst + m.Length, m.Src, m.Src + m.Length} {
		if edge > offset {
			limit = min(limit, edge-offset)
		}
	}
	switch {
	case offset >= m.Src && offset < m.Src+m.Length:
		return limit, -1
	case offset >= m.Dst && offset < m.Dst+m.Length && !m.Copied:
		return limit, offset - m.Dst + m.Src
	}
	return limit, offset
}

func (m Moved) Read(p []byte, offset int64) error {
	for len(p) > 0 {
		n, at := m.locate(offset, int64(len(p)))
		if at < 0 {
			clear(p[:n])
		} else if err := m.Store.Read(p[:n], at); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

// Extent implements device.Sparse.
func (m Moved) Extent(offset, limit int64) (length int64, hole bool) {
	n, at := m.locate(offset, limit)
	if at < 0 {
		return n, true
	}
	return m.Store.Extent(at, n)
}

func (m Moved) touches(offset, length int64) bool {
	return offset < m.Dst+m.Length && m.Dst < offset+length || offset < m.Src+m.Length && m.Src < offset+length
}

func (m Moved) Write(p []byte, offset int64) error {
	if m.touches(offset, int64(len(p))) {
		return m.Err
	}
	return m.Store.Write(p, offset)
}

// Zero implements device.Store.
func (m Moved) Zero(offset, length int64) error {
	if m.touches(offset, length) {
		return m.Err
	}
	return m.Store.Zero(offset, length)
}
