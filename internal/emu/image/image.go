// Package image keeps drives on the host's disk. An Image is a locked folder;
// each Drive in it has four files:
//
//	contents      the user's bytes by logical address, as a sparse raw disk image
//	profile.toml  every setting
//	map           the logical-to-physical map, in checksummed blocks
//	state         wear and counters, checksummed and replaced whole
//
// Some also have those of allocation.go and size.go.
// Beneath flash memory, the order of contents is the page table's (memory.go).
//
// A write is in contents before it is acknowledged. The map and the state follow
// at each checkpoint, and after a crash are mended to agree with contents.
package image

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/store"
	"flashemu/internal/base/usage"
)

const (
	// version is that of the image as a whole. It stands in formatFile.
	version      = 1
	formatFile   = "format"
	formatPrefix = "flashemu image "
)

// A Mode says what an Image is for.
type Mode int

const (
	// ReadWrite excludes every other user.
	ReadWrite Mode = iota
	// ReadOnly changes no file, and shares the image with other readers.
	ReadOnly
	// Salvage is ReadWrite, and replaces whatever is damaged.
	Salvage
	// Scratch has no folder, and keeps contents until it is closed.
	Scratch
	// TimingOnly has no folder and no contents.
	TimingOnly
	// Extract is ReadOnly for getting the contents out. The drives have no read
	// errors and no map, and what is written to them lasts until the image is closed.
	Extract
)

// An Image is where the files of one served device lie.
type Image struct {
	// dir is the folder. For a new image it is a temporary one until Close moves
	// it to target.
	dir, target string
	mode        Mode
	lock        *os.File
	stores      []*store.File
	drives      []*Drive
	// folderErr is set, while the image is opened, if one of its folders cannot be synced.
	folderErr error
	// elastic is set once the image has an elastic volume's files.
	elastic atomic.Bool
	// Losses says what Salvage had to replace, and what a failing disk may have cost.
	Losses []string
	// Notices says what opening has done, or would do, about an array's members or a torn map.
	Notices []string
	// LabelSize is set before the drives of an array are made or opened.
	LabelSize int64
	// asMember, while one of them is, stands between it and its contents file.
	asMember func(*store.File) device.Store

	// An array's drive may be replaced while others are saved or synced. saving
	// guards drives, and listing guards stores.
	saving  sync.Mutex
	listing sync.RWMutex

	// working counts the goroutines that wait for the host's disk, and come back
	// through post.
	working   sync.WaitGroup
	scheduler Scheduler
	post      func(func()) error
	held      func(time.Duration)
}

// Temporary gives an image with no folder, in mode Scratch or TimingOnly.
func Temporary(mode Mode) *Image { return &Image{mode: mode} }

// Create begins a new image. Nothing appears at path until Close succeeds.
func Create(path string) (*Image, error) {
	path = filepath.Clean(path)
	if _, err := os.Lstat(path); err == nil {
		return nil, usage.Errorf("%s already exists; remove it or choose another name", path)
	}
	dir := filepath.Join(filepath.Dir(path), ".flashemu-new-"+rand.Text())
	if err := os.Mkdir(dir, 0o777); err != nil {
		return nil, usage.Errorf("cannot create %s: %w", path, errors.Unwrap(err))
	}
	im := &Image{dir: dir, target: path}
	if err := im.WriteFile(formatFile, fmt.Appendf(nil, "%s%d\n", formatPrefix, version)); err != nil {
		im.Abandon()
		return nil, err
	}
	return im, nil
}

// Open locks an image. Its drives are opened one by one afterwards.
func Open(path string, mode Mode) (*Image, error) {
	if err := checkFormat(path); err != nil {
		return nil, err
	}
	lock, err := lockFolder(path, mode)
	if busy, ok := errors.AsType[*BusyError](err); ok {
		busy.nameServer()
	}
	if err != nil {
		return nil, err
	}
	im := &Image{dir: path, mode: mode, lock: lock}
	if im.Persistent() {
		_ = os.Remove(im.path(controlLink)) // Only a killed server leaves one.
	}
	im.repairFolder(".")
	return im, nil
}

// lockFolder holds the image until the file is closed.
func lockFolder(path string, mode Mode) (*os.File, error) {
	lock, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	how := unix.LOCK_EX
	if mode == ReadOnly || mode == Extract {
		how = unix.LOCK_SH
	}
	if err := unix.Flock(int(lock.Fd()), how|unix.LOCK_NB); err != nil {
		lock.Close()
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("cannot lock %s: %w", path, err)
		}
		return nil, &BusyError{Path: path}
	}
	return lock, nil
}

func checkFormat(path string) error {
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		return usage.Errorf("%s does not exist; 'flashemu create %s' makes an image", path, path)
	}
	file := filepath.Join(path, formatFile)
	text, err := readSmall(file, 100)
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return usage.Errorf("%s is not a flashemu image, which is a folder with a file named %q", path, formatFile)
	}
	if errors.Is(err, os.ErrPermission) {
		return err
	}
	switch number, ok := strings.CutPrefix(strings.TrimSpace(string(text)), formatPrefix); {
	case !ok:
		return fmt.Errorf("%s is damaged; it should hold the line \"%s%d\"", file, formatPrefix, version)
	case number != fmt.Sprint(version):
		return fmt.Errorf("%s gives format version %.20q, and this build reads version %d; use a later flashemu", file, number, version)
	}
	return nil
}

// Dir is the image's folder, or "" if it has none.
func (im *Image) Dir() string { return im.dir }

func (im *Image) path(name string) string { return filepath.Join(im.dir, name) }

// Persistent reports whether changes are kept.
func (im *Image) Persistent() bool { return im.mode == ReadWrite || im.mode == Salvage }

// NewStore makes a sparse file in the image, which Sync will cover. In mode
// TimingOnly there is none, and it gives nil.
func (im *Image) NewStore(name string, size int64) (device.Store, error) {
	switch im.mode {
	case TimingOnly:
		return nil, nil
	case Scratch:
		s, err := im.keep(store.Scratch(size))
		return im.wrap(name, s), err
	}
	defer inheritOwner(im.path(name))
	s, err := im.keep(store.Create(im.path(name), size))
	return im.wrap(name, s), err
}

// OpenStore opens a file that NewStore made. In mode ReadOnly it drops changes.
func (im *Image) OpenStore(name string, size int64) (device.Store, error) {
	s, err := im.keep(store.Open(im.path(name), size, im.Persistent()))
	if err == nil {
		im.repair(name, s.(*store.File))
	}
	if s = im.wrap(name, s); err == nil && im.mode == Extract {
		return im.overlay(s, size)
	}
	if err == nil && !im.Persistent() {
		s = store.Frozen{Store: s}
	}
	return s, err
}

func (im *Image) keep(f *store.File, err error) (device.Store, error) {
	if err != nil {
		return nil, err
	}
	im.listing.Lock()
	defer im.listing.Unlock()
	im.stores = append(im.stores, f)
	return f, nil
}

// Sync makes all writes to the image's stores durable. Any goroutine may call it.
func (im *Image) Sync() error {
	im.listing.RLock()
	defer im.listing.RUnlock()
	errs := []error{im.folderErr}
	for _, f := range im.stores {
		errs = append(errs, f.Sync())
	}
	return errors.Join(errs...)
}

// A Runner runs f where it may touch the drives, and waits for it.
type Runner func(f func()) error

// Directly is the Runner of drives that no loop serves.
func Directly(f func()) error {
	f()
	return nil
}

// Checkpoint saves the drives' maps and states, while they run. It looks at them
// only through run, and for microseconds at a time.
func (im *Image) Checkpoint(run Runner) error {
	im.saving.Lock()
	defer im.saving.Unlock()
	var errs []error
	for _, d := range im.drives {
		errs = append(errs, d.save(run))
	}
	return errors.Join(errs...)
}

// SaveState is Checkpoint without the maps. It makes a drive's size and policy
// durable.
func (im *Image) SaveState(run Runner) error {
	im.saving.Lock()
	defer im.saving.Unlock()
	if !im.Persistent() {
		return nil
	}
	var errs []error
	for _, d := range im.drives {
		errs = append(errs, d.saveState(run))
	}
	return errors.Join(errs...)
}

// Close saves everything, and frees the image even if that fails. Nothing may be
// running its drives.
func (im *Image) Close() error {
	defer im.Abandon()
	im.working.Wait()
	if !im.Persistent() {
		return nil
	}
	if err := errors.Join(im.Sync(), im.Checkpoint(Directly)); err != nil {
		return err
	}
	for _, d := range im.drives {
		if err := im.WriteFile(d.file(cleanFile), nil); err != nil {
			return err
		}
	}
	if im.target == "" {
		return nil
	}
	return im.publish()
}

// publish gives a new image its name, unless something has taken that meanwhile.
func (im *Image) publish() error {
	err := unix.Renameat2(unix.AT_FDCWD, im.dir, unix.AT_FDCWD, im.target, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) {
		// This file system lacks the flag. A folder still replaces no data.
		err = unix.Rename(im.dir, im.target)
	}
	if err != nil {
		return fmt.Errorf("cannot create %s: %w", im.target, err)
	}
	im.dir, im.target = im.target, ""
	return syncDir(filepath.Dir(im.dir))
}

// Abandon frees the image without saving it. A new one is removed.
func (im *Image) Abandon() {
	im.working.Wait()
	for _, f := range im.stores {
		_ = f.Close() // Sync reports what did not reach the disk.
	}
	for _, d := range im.drives {
		d.closeFiles()
	}
	if im.target != "" {
		_ = os.RemoveAll(im.dir)
	}
	if im.lock != nil {
		if im.Persistent() {
			_ = os.Remove(im.path(controlLink))
		}
		im.lock.Close()
	}
	im.stores, im.drives, im.target, im.lock = nil, nil, "", nil
}
