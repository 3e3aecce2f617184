package nvmm

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
)

// files is the locked folder of a Memory.
type files struct {
	folder                *os.File
	contents, table, sums *store.File
}

// openFolder gives the volume in dir, which it makes if need be.
func (f *files) openFolder(dir string, queue *device.Queue, drive device.Device, c Config) (v *Volume, err error) {
	if err := errors.Join(c.Validate(), os.MkdirAll(dir, 0o777)); err != nil {
		return nil, err
	}
	if f.folder, err = os.Open(dir); err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, fmt.Errorf("cannot lock %s, which may be open already: %w", dir, err)
	}
	contents, table := filepath.Join(dir, "segments"), filepath.Join(dir, "pages")
	if f.sums, err = store.OpenOrReplace(table+".sums", c.sumsAt(c.DriveSize())); err != nil {
		return nil, err
	}
	if _, err := os.Stat(table); errors.Is(err, os.ErrNotExist) {
		return f.create(contents, table, queue, drive, c)
	}
	if f.contents, err = store.Open(contents, c.DriveSize(), true); err != nil {
		return nil, err
	}
	if f.table, err = store.Open(table, c.tableSize(), true); err != nil {
		return nil, err
	}
	f.contents.Repair() // If either fails, so does the volume's first sync.
	f.table.Repair()
	if v, err = reopen(queue, drive, c, f.options()); err != nil {
		return nil, fmt.Errorf("%s: %w", table, err)
	}
	return v, nil
}

// create gives the table its name last. A table under its first name shows that
// the contents beside it are those of an attempt that was cut short.
func (f *files) create(contents, table string, queue *device.Queue, drive device.Device, c Config) (v *Volume, err error) {
	if _, err := os.Stat(table + ".new"); err == nil {
		_, _ = os.Remove(contents), os.Remove(table+".new") // Create tells of what remains.
	} else if _, err := os.Stat(contents); err == nil {
		return nil, fmt.Errorf("%w: %s is missing", ErrDamaged, table)
	}
	if f.table, err = store.Create(table+".new", c.tableSize()); err != nil {
		return nil, err
	}
	if f.contents, err = store.Create(contents, c.DriveSize()); err != nil {
		return nil, err
	}
	if v, err = create(queue, drive, c, f.options()); err != nil {
		return nil, err
	}
	return v, errors.Join(os.Rename(table+".new", table), f.folder.Sync())
}

func (f *files) options() private.VolumeOptions {
	return private.VolumeOptions{
		Contents: f.contents, Table: f.table, Sums: f.sums, Boot: store.Boot(), Nonce: rand.Uint64(),
		Sync: func(done func(error)) { done(f.sync()) },
	}
}

func (f *files) sync() error { return errors.Join(f.contents.Sync(), f.table.Sync()) }

func (f *files) close() {
	for _, file := range []*store.File{f.contents, f.table, f.sums} {
		if file != nil {
			_ = file.Close() // sync reports what did not reach the disk.
		}
	}
	_ = f.folder.Close() // It may be nil.
	*f = files{}
}
