package image

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"flashemu/device"
	"flashemu/internal/base/store"
)

// A remap moves bytes within the contents, and a record makes that atomic. The
// remap has happened once the record exists, and opening the image completes it.
// Nothing after that point needs free space on the host.
const (
	// remapFile is the record while the source is whole.
	remapFile = "remap"
	// copiedFile is the record's name once the destination has been copied.
	copiedFile = "remap.copied"

	remapKind = "remap"
	maxRecord = 1 << 10
)

// contents is a drive's store, as a private.Mover and a private.Allocator.
type contents struct {
	// Store is file, or a store.Moved on it while a remap cannot be completed.
	device.Store
	// file is nil in an image that is only read.
	file        *store.File
	drive       *Drive
	nonblocking *store.Nonblocking
	// cold has the reads that the loop polls for, oldest first.
	cold []coldRead
	// working counts the requests that use the file after Begin has returned.
	working sync.WaitGroup
}

// Move implements private.Mover.
func (c *contents) Move(dst, src, length int64, done func(error)) {
	if stuck, ok := c.Store.(store.Moved); ok || c.file == nil {
		done(stuck.Err)
		return
	}
	im, mover := c.drive.image, c.file.Mover(store.Move{Dst: dst, Src: src, Length: length})
	work := func() (finish func()) {
		if err := c.commit(mover); err != nil {
			return func() { done(err) }
		}
		view := c.complete(mover, false)
		return func() { c.Store = view; done(nil) }
	}
	if im.post == nil {
		work()()
		return
	}
	// If the server has stopped, the drive is saved with the remap under way, and
	// its map is recovered as after a crash.
	im.inBackground(func() { _ = im.post(work()) })
}

// commit changes no byte of the contents.
func (c *contents) commit(m *store.Mover) error {
	d := c.drive
	record, err := seal(remapKind, m.Move)
	if err == nil {
		err = errors.Join(m.Reserve(), d.allocation.reserve(m.Dst, m.Length))
	}
	if err == nil {
		err = c.sync() // The record must not reach the disk before the source does.
	}
	if err == nil {
		err = d.image.WriteFile(d.file(remapFile), record)
	}
	if err == nil {
		return nil
	}
	if _, missing := os.Stat(d.path(remapFile)); d.image.Persistent() && missing == nil {
		return nil // Only the folder's sync failed.
	}
	m.Unreserve()
	return fmt.Errorf("nothing was remapped: %w", store.HostError(err))
}

func (c *contents) sync() error {
	if !c.drive.image.Persistent() {
		return nil
	}
	return errors.Join(c.file.Sync(), c.drive.allocation.sync())
}

// complete takes the steps that remain of a committed move, and gives the store to
// use from now on. The syncs keep flushed data safe should the host lose power.
func (c *contents) complete(m *store.Mover, copied bool) device.Store {
	d := c.drive
	// step does some work, and then changes the record to say so.
	step := func(work, note func() error) (noted bool, err error) {
		if err = work(); err != nil || !d.image.Persistent() {
			return err == nil, err
		}
		if err = c.sync(); err == nil {
			err = note()
		}
		if err != nil {
			return false, err
		}
		return true, syncDir(d.path("."))
	}
	var err error
	if !copied {
		d.allocation.copy(m.Move)
		copied, err = step(m.Copy, func() error { return os.Rename(d.path(remapFile), d.path(copiedFile)) })
	}
	if err == nil {
		d.allocation.remove(m.Src, m.Length)
		_, err = step(m.ZeroSource, func() error { return os.Remove(d.path(copiedFile)) })
	}
	if err == nil {
		return c.file
	}
	return store.Moved{Store: c.file, Move: m.Move, Copied: copied,
		Err: fmt.Errorf("a remap's ranges can only be read until the image is opened again, as its bytes could not be moved: %w", store.HostError(err))}
}

// movable wraps the drive's store, and completes a remap that a crash cut short.
// An image that is only read shows the contents as if it had.
func (d *Drive) movable(s device.Store) (device.Store, error) {
	if s == nil {
		return nil, nil
	}
	if m, ok := s.(*memberStore); ok {
		return m, nil // An array's drives are never remapped.
	}
	c := &contents{Store: s, drive: d}
	c.file, _ = s.(*store.File)
	if d.image.dir == "" {
		return c, nil
	}
	for _, name := range []string{remapFile, copiedFile} {
		move, err := d.loadRemap(name)
		switch {
		case errors.Is(err, os.ErrNotExist):
		case err != nil:
			if err := d.damaged(name, err, "a remap may be left half done"); err != nil {
				return nil, err
			}
			return c, d.setAside(name)
		case c.file == nil:
			if name == remapFile {
				d.allocation.copy(move)
			}
			d.allocation.remove(move.Src, move.Length)
			c.Store = store.Moved{Store: s, Move: move, Copied: name == copiedFile}
			return c, nil
		default:
			c.Store = c.complete(c.file.Mover(move), name == copiedFile)
			return c, nil
		}
	}
	return c, nil
}

func (d *Drive) loadRemap(name string) (m store.Move, err error) {
	data, err := d.image.ReadFile(d.file(name), maxRecord)
	if err == nil {
		err = unseal(remapKind, data, &m)
	}
	low, high := min(m.Dst, m.Src), max(m.Dst, m.Src)
	if err == nil && (low < 0 || m.Length <= 0 || m.Length > high-low || m.Length > d.Profile.Drive.Size-high) {
		err = errors.New("its ranges do not fit the drive")
	}
	return m, err
}
