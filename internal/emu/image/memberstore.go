package image

import (
	"fmt"
	"path/filepath"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/base/wal"
)

// A memberStore is the contents of an array's drive, as a private.Background.
type memberStore struct {
	// Store is the file itself in an array with no folder. In any other it reads from
	// the log's view and drops the drive's changes, which the array has logged.
	device.Store
	array *Array
	file  *loggedFile
	view  *wal.View
	// direct takes the requests that go to the file itself.
	direct *contents
}

// wrap puts asMember, if that is set, around a contents file that has been opened.
func (im *Image) wrap(name string, s device.Store) device.Store {
	if file, ok := s.(*store.File); ok && im.asMember != nil && filepath.Base(name) == contentsFile {
		return im.asMember(file)
	}
	return s
}

// withContents makes or opens a drive whose contents are the log's target with that
// number. With unattached, Install makes them so later.
func (a *Array) withContents(target int64, drive func() (*Drive, error)) (*Drive, error) {
	im, m := a.image, &memberStore{array: a}
	im.asMember = func(file *store.File) device.Store {
		m.Store, m.file, m.direct = file, &loggedFile{File: file, image: im}, &contents{Store: file, file: file}
		if target != unattached {
			m.attach(target)
		}
		return m
	}
	d, err := drive()
	if im.asMember = nil; m.direct != nil {
		m.direct.drive = d
	}
	return d, err
}

const unattached = -1

func (m *memberStore) attach(target int64) {
	switch a := m.array; {
	case a.log != nil:
		m.view = a.log.Attach(target, m.file)
		m.Store = store.Frozen{Store: m.view}
	case a.image.dir != "":
		m.Store = store.Frozen{Store: m.file}
	default:
		m.Store = m.file.File
	}
}

func (m *memberStore) Serving() bool { return m.array.image.post != nil }

func (m *memberStore) Soon(f func()) { m.direct.Soon(f) }

func (m *memberStore) Held(d time.Duration) { private.Of(m.array).Held(d) }

// Begin reads at once what the log has, as that was written lately and is cached.
func (m *memberStore) Begin(r *device.Request, w private.Waiter) (pending bool, err error) {
	if _, plain := m.Store.(*store.File); plain || r.Op == device.Read && m.view != nil && m.view.InFile(r.Offset, r.Length) {
		return m.direct.Begin(r, w)
	}
	return false, private.Apply(m.Store, r)
}

// removed stands in for the contents of a drive that is being replaced. The drive may
// still have requests waiting when its file is closed.
type removed struct{}

var errRemoved = fmt.Errorf("%w: the drive has been taken out", device.ErrIO)

func (removed) Read([]byte, int64) error            { return errRemoved }
func (removed) Write([]byte, int64) error           { return errRemoved }
func (removed) Zero(int64, int64) error             { return errRemoved }
func (removed) Extent(_, limit int64) (int64, bool) { return limit, false }
