package image

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/store"
	"flashemu/internal/emu/profile"
)

// Has reports whether the image holds a file or folder of that name.
func (im *Image) Has(name string) bool {
	_, err := os.Lstat(im.path(name))
	return !errors.Is(err, os.ErrNotExist)
}

// KeepsContents reports whether what is written to the drives can be read back.
func (im *Image) KeepsContents() bool {
	return im.Persistent() || im.mode == Scratch || im.mode == Extract
}

// A memberStore is the contents of an array's drive.
type memberStore struct {
	// Store is the file itself in an array with no folder. In any other it reads from
	// the log's view and drops the drive's changes, which the array has logged.
	device.Store
	file *loggedFile
}

// wrap puts asMember, if that is set, around a file that has been opened.
func (im *Image) wrap(s device.Store, err error) (device.Store, error) {
	if file, ok := s.(*store.File); ok && im.asMember != nil {
		return im.asMember(file), err
	}
	return s, err
}

// withContents makes or opens a drive whose contents are the log's target with that
// number. With unattached, Install makes them so later.
func (a *Array) withContents(target int64, drive func() (*Drive, error)) (*Drive, error) {
	im := a.image
	im.asMember = func(file *store.File) device.Store {
		m := &memberStore{file, &loggedFile{File: file, image: im}}
		if target != unattached {
			a.attach(target, m)
		}
		return m
	}
	defer func() { im.asMember = nil }()
	return drive()
}

const unattached = -1

func (a *Array) attach(target int64, m *memberStore) {
	if a.image.dir != "" {
		m.Store = store.Frozen{Store: a.view(target, m.file)}
	}
}

// removed stands in for the contents of a drive that is being replaced. The drive may
// still have requests in flight when its file is closed.
type removed struct{}

var errRemoved = fmt.Errorf("%w: the drive has been taken out", device.ErrIO)

func (removed) Read([]byte, int64) error            { return errRemoved }
func (removed) Write([]byte, int64) error           { return errRemoved }
func (removed) Zero(int64, int64) error             { return errRemoved }
func (removed) Extent(_, limit int64) (int64, bool) { return limit, false }

// Label is the LabelSize bytes that follow the drive's own in its contents file,
// and so go wherever those are copied. A write to it is durable when it returns.
func (d *Drive) Label() device.Store {
	if m, ok := d.Contents.(*memberStore); ok && d.image.mode == ReadWrite {
		return label{m.file, d.Size()}
	}
	return label{d.Contents, d.Size()}
}

type label struct {
	store device.Store
	start int64
}

func (l label) Read(p []byte, offset int64) error { return l.store.Read(p, l.start+offset) }
func (l label) Zero(offset, length int64) error   { return l.store.Zero(l.start+offset, length) }

func (l label) Extent(offset, limit int64) (int64, bool) {
	return l.store.Extent(l.start+offset, limit)
}

func (l label) Write(p []byte, offset int64) error {
	err := l.store.Write(p, l.start+offset)
	if file, ok := l.store.(*loggedFile); ok && err == nil {
		err = file.Sync()
	}
	return err
}

// Forget closes the files of a drive that is no longer used. d may be nil.
func (im *Image) Forget(d *Drive) {
	im.saving.Lock()
	defer im.saving.Unlock()
	im.forget(d)
}

func (im *Image) forget(d *Drive) {
	if d == nil || d.image != im {
		return
	}
	if i := slices.Index(im.drives, d); i >= 0 {
		im.drives = slices.Delete(im.drives, i, i+1)
		_ = d.mapFile.file.Close()
	}
	im.listing.Lock()
	defer im.listing.Unlock()
	if m, ok := d.Contents.(*memberStore); ok && slices.Contains(im.stores, m.file.File) {
		im.stores = slices.DeleteFunc(im.stores, func(f *store.File) bool { return f == m.file.File })
		_ = m.file.Close()
	}
}

// ReplaceDrive makes an empty drive in the folder of an old one, while the others
// run. It moves what was there aside, and gives the path where that now lies, if
// anywhere.
func (im *Image) ReplaceDrive(old *Drive, folder string, queue *device.Queue, p *profile.Profile, run Runner) (d *Drive, aside string, err error) {
	im.saving.Lock()
	defer im.saving.Unlock()
	im.forget(old)
	if im.Persistent() && im.Has(folder) {
		name := folder + ".replaced"
		for n := 2; im.Has(name); n++ {
			name = fmt.Sprintf("%s.replaced%d", folder, n)
		}
		aside = im.path(name)
		if err := os.Rename(im.path(folder), aside); err != nil {
			return nil, "", err
		}
	}
	if d, err = im.newDrive(folder, queue, p, run); err == nil && im.Persistent() {
		err = errors.Join(d.save(run), syncDir(im.dir))
	}
	if err != nil {
		im.forget(d)
		return nil, "", err
	}
	return d, aside, nil
}
