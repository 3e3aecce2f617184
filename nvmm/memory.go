package nvmm

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"flashemu/device"
)

// An Address is a byte's place in a Memory. No page has address 0.
type Address int64

// Perm is a page's permissions.
type Perm uint8

// A new page is Readable and Writable.
const (
	Readable Perm = 1 << iota
	Writable
	// Permanent keeps a page when its Memory is closed, or its process dies.
	Permanent

	// allocated is in the status of every page that exists.
	allocated Perm = 1 << 7
)

// ErrPermission is matched by the error for an access that a page does not allow.
var ErrPermission = errors.New("permission denied")

// A Memory is a volume behind the paper's calls. Each call runs the queue, in
// virtual time, until it is done, so the queue's clock tells what it took. One
// goroutine at a time may use it.
//
// Its first pages hold a byte of status for each page, so Rollback restores
// allocations and permissions along with the data.
type Memory struct {
	volume *Volume
	files  files
	// status is a copy of those bytes, and first the first page after them. No page
	// from there up to hint is free.
	status      []byte
	first, hint int64

	request device.Request
	waiting bool
}

// OpenMemory opens the memory kept in the folder dir, or makes it. The drive gives
// it only its timing, and needs Config.DriveSize bytes.
func OpenMemory(dir string, queue *device.Queue, drive device.Device, c Config) (*Memory, error) {
	if c.Size < 2*PageSize || c.Size%PageSize != 0 {
		return nil, fmt.Errorf("a memory of %d bytes is not two or more whole pages of %d", c.Size, PageSize)
	}
	m := new(Memory)
	m.request.Done = func(*device.Request) { m.waiting = false }
	var err error
	if m.volume, err = m.files.openFolder(dir, queue, drive, c); err == nil {
		m.status = make([]byte, c.Size/PageSize)
		m.first = (int64(len(m.status)) + PageSize - 1) / PageSize
		err = m.loadStatus()
	}
	if err == nil {
		err = m.collect()
	}
	if err != nil {
		m.files.close()
		return nil, err
	}
	return m, nil
}

// wait runs the queue until something clears m.waiting.
func (m *Memory) wait() {
	for m.waiting = true; m.waiting; {
		if !m.volume.queue.Step() {
			panic("nvmm: the drive went idle with a request in flight")
		}
	}
}

func (m *Memory) do(op device.Op, offset, length int64, data []byte) error {
	r := &m.request
	r.Op, r.Offset, r.Length, r.Data = op, offset, length, data
	m.volume.Bytes().Submit(r)
	m.wait()
	r.Data = nil
	return r.Err
}

func (m *Memory) loadStatus() error {
	m.hint = m.first
	return m.do(device.Read, 0, int64(len(m.status)), m.status)
}

func (m *Memory) setStatus(page int64, p Perm) error {
	was := m.status[page]
	m.status[page] = byte(p)
	err := m.do(device.Write, page, 1, m.status[page:page+1])
	if err != nil {
		m.status[page] = was
	}
	return err
}

// collect deletes the pages that are not permanent.
func (m *Memory) collect() error {
	for page, p := range m.status {
		if p != 0 && Perm(p)&Permanent == 0 {
			if err := m.free(int64(page)); err != nil {
				return err
			}
		}
	}
	return nil
}

// free zeroes the page first, so that a crash leaves no data in a free one.
func (m *Memory) free(page int64) error {
	if err := m.do(device.Trim, page*PageSize, PageSize, nil); err != nil {
		return err
	}
	m.hint = min(m.hint, page)
	return m.setStatus(page, 0)
}

// check refuses n bytes at a unless their pages are free or have need.
func (m *Memory) check(a Address, n int, need Perm) error {
	if m.status == nil {
		return os.ErrClosed
	}
	if int64(a) < m.first*PageSize || int64(n) > m.volume.Size()-int64(a) {
		return fmt.Errorf("%w: %d bytes at address %#x; addresses run from %#x up to %#x", device.ErrRange, n, a, m.first*PageSize, m.volume.Size())
	}
	for page := int64(a) / PageSize; page*PageSize < int64(a)+int64(n); page++ {
		if p := Perm(m.status[page]); p != 0 && p&need != need {
			return fmt.Errorf("%w: the page at %#x is not %s", ErrPermission, page*PageSize, map[Perm]string{Readable: "readable", Writable: "writable"}[need])
		}
	}
	return nil
}

// existing gives the page that holds a.
func (m *Memory) existing(a Address, need Perm) (int64, error) {
	err := m.check(a, 1, need)
	if err == nil && m.status[a/PageSize] == 0 {
		err = fmt.Errorf("%w: no page is allocated at %#x", device.ErrInvalid, a)
	}
	return int64(a / PageSize), err
}

func (m *Memory) access(op device.Op, a Address, p []byte, need Perm) error {
	if err := m.check(a, len(p), need); err != nil || len(p) == 0 {
		return err
	}
	for page := int64(a) / PageSize; page*PageSize < int64(a)+int64(len(p)); page++ {
		if m.status[page] == 0 {
			if err := m.setStatus(page, allocated|Readable|Writable); err != nil {
				return err
			}
		}
	}
	return m.do(op, int64(a), int64(len(p)), p)
}

// Alloc gives the address of a new page of zeros. If none is free, its error
// matches device.ErrNoSpace.
func (m *Memory) Alloc() (Address, error) {
	if m.status == nil {
		return 0, os.ErrClosed
	}
	i := bytes.IndexByte(m.status[m.hint:], 0)
	if i < 0 {
		return 0, fmt.Errorf("%w: all %d pages are allocated", device.ErrNoSpace, int64(len(m.status))-m.first)
	}
	m.hint += int64(i)
	if err := m.setStatus(m.hint, allocated|Readable|Writable); err != nil {
		return 0, err
	}
	return Address(m.hint * PageSize), nil
}

// Read fills p from a. As in the paper, it allocates any page that is not yet.
func (m *Memory) Read(a Address, p []byte) error { return m.access(device.Read, a, p, Readable) }

// Write stores p at a, and allocates any page that is not yet.
func (m *Memory) Write(a Address, p []byte) error { return m.access(device.Write, a, p, Writable) }

// Delete frees the page that holds a, which must be writable.
func (m *Memory) Delete(a Address) error {
	page, err := m.existing(a, Writable)
	if err != nil {
		return err
	}
	return m.free(page)
}

// SetPerms replaces the permissions of the page that holds a.
func (m *Memory) SetPerms(a Address, p Perm) error {
	page, err := m.existing(a, 0)
	if err != nil {
		return err
	}
	if p&^(Readable|Writable|Permanent) != 0 {
		return fmt.Errorf("%w: unknown permissions %#x", device.ErrInvalid, uint8(p))
	}
	return m.setStatus(page, allocated|p)
}

// Sync writes all dirty data to flash, and gives a token for the present state.
func (m *Memory) Sync() (token Token, err error) {
	if m.status == nil {
		return "", os.ErrClosed
	}
	m.volume.Checkpoint(func(t Token, failure error) { token, err, m.waiting = t, failure, false })
	m.wait()
	return token, err
}

// Rollback restores the state of a token, and expires the later ones.
func (m *Memory) Rollback(token Token) (err error) {
	if m.status == nil {
		return os.ErrClosed
	}
	m.volume.Rollback(token, func(failure error) { err, m.waiting = failure, false })
	if m.wait(); err != nil {
		return err
	}
	return m.loadStatus()
}

// Stats gives the counters and state of the volume beneath.
func (m *Memory) Stats() Stats { return m.volume.Stats() }

// Close deletes the pages that are not permanent, makes the rest durable, and runs
// the queue until it is empty.
func (m *Memory) Close() error {
	if m.status == nil {
		return os.ErrClosed
	}
	defer m.files.close()
	err := errors.Join(m.collect(), m.do(device.Flush, 0, 0, nil))
	m.volume.queue.Run()
	m.status = nil
	return errors.Join(err, m.files.sync())
}
