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
		if im.Persistent() && os.RemoveAll(im.path(folder)) == nil && aside != "" {
			_ = os.Rename(aside, im.path(folder)) // The array does without it in any case.
		}
		return nil, "", err
	}
	return d, aside, nil
}
