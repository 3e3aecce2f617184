package image

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/base/usage"
	"flashemu/nvmm"
)

// A memory's page table is kept twice because, unlike the drive's map, nothing
// could make it again from the contents.
const (
	pagesFile     = "pages"
	pagesCopyFile = "pages.copy"
)

// sumsFile has the checksums of versions that have not been flushed.
const sumsFile = "pages.sums"

// volumes makes and opens the volumes that keep a page table.
var volumes = private.Constructors[*nvmm.Volume]()

// A Memory is the flash memory on an image's only drive.
type Memory struct {
	*nvmm.Volume
	drive *Drive
	queue *device.Queue
	// pendingDone completes a sync that ended after the loop had stopped.
	pendingDone func()
}

func (d *Drive) memory(queue *device.Queue) (*Memory, private.VolumeOptions, error) {
	m := &Memory{drive: d, queue: queue}
	opts := private.VolumeOptions{Contents: private.Of(d).Store(), Sync: m.sync, Boot: store.Boot(), Nonce: rand.Uint64()}
	// Whether a trim needs a version must not depend on bytes that cannot change.
	opts.TimingOnly = d.image.mode == ReadOnly
	err := usage.Wrap(bigmem.Check(d.Config().Memory() + d.Profile.Memory().Memory()))
	if err == nil && d.image.dir != "" {
		opts.Sums, err = d.openSums()
	}
	return m, opts, err
}

// openSums gives nil if the image is only read and lacks the file. No flush syncs it.
func (d *Drive) openSums() (device.Store, error) {
	path, size := d.path(sumsFile), volumes.SumsSize(d.Profile.Memory())
	if d.image.Persistent() {
		file, err := store.OpenOrReplace(path, size)
		if err != nil {
			return nil, err
		}
		inheritOwner(path)
		d.sums = file
		return file, nil
	}
	if info, err := os.Stat(path); errors.Is(err, os.ErrNotExist) || err == nil && info.Size() != size {
		return nil, nil
	}
	file, err := store.Open(path, size, false)
	d.sums = file
	return store.Frozen{Store: file}, err
}

// NewMemory puts the memory of its profile on a new drive.
func (d *Drive) NewMemory(queue *device.Queue) (*Memory, error) {
	m, opts, err := d.memory(queue)
	im, c := d.image, d.Profile.Memory()
	if err == nil && im.Persistent() {
		var both store.Mirror
		if both.Store, err = im.NewStore(pagesFile, volumes.TableSize(c)); err == nil {
			both.Copy, err = im.NewStore(pagesCopyFile, volumes.TableSize(c))
		}
		opts.Table = both
	}
	if err == nil {
		m.Volume, err = volumes.Create(queue, d.Drive, c, opts)
	}
	return m, err
}

// OpenMemory opens what NewMemory made.
func (d *Drive) OpenMemory(queue *device.Queue) (*Memory, error) {
	m, opts, err := d.memory(queue)
	if err != nil {
		return nil, err
	}
	im, c := d.image, d.Profile.Memory()
	if im.mode == Salvage {
		if err := d.salvagePages(); err != nil {
			return nil, err
		}
	}
	// The copy must not be touched until the first is known to be sound.
	both := store.Mirror{Copy: store.Frozen{}}
	opts.Table = &both
	if both.Store, err = d.openPages(pagesFile, im.OpenStore); err == nil {
		m.Volume, err = volumes.Open(queue, d.Drive, c, opts)
	}
	if errors.Is(err, nvmm.ErrDamaged) {
		return nil, fmt.Errorf("%s: %w; 'flashemu recover %s' puts %s in its place", im.path(pagesFile), err, im.dir, pagesCopyFile)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", im.path(pagesFile), err)
	}
	if !im.Persistent() {
		return m, nil
	}
	both.Copy, err = d.copyPages(pagesCopyFile, both.Store)
	if err != nil && errors.Is(store.HostError(err), device.ErrNoSpace) {
		// On a full disk the image must open all the same, and no copy is better than one
		// that is behind. The next opening makes it again.
		if both.Copy, err = (store.Frozen{}), nil; im.Has(pagesCopyFile) {
			err = errors.Join(os.Remove(im.path(pagesCopyFile)), syncDir(im.dir))
		}
	}
	return m, err
}

// openPages counts a file that is missing, or of the wrong length, as damage.
func (d *Drive) openPages(name string, open func(string, int64) (device.Store, error)) (device.Store, error) {
	size := volumes.TableSize(d.Profile.Memory())
	if info, err := os.Stat(d.path(name)); errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%w: the file is missing", nvmm.ErrDamaged)
	} else if err == nil && info.Size() != size {
		return nil, fmt.Errorf("%w: it is %d bytes long, and should be %d", nvmm.ErrDamaged, info.Size(), size)
	}
	return open(name, size)
}

// copyPages makes the named file the same as from, durably.
func (d *Drive) copyPages(name string, from device.Store) (device.Store, error) {
	im, size := d.image, volumes.TableSize(d.Profile.Memory())
	to, err := d.openPages(name, im.OpenStore)
	if errors.Is(err, nvmm.ErrDamaged) {
		if err = d.setAside(name); err == nil {
			to, err = im.NewStore(name, size)
		}
	}
	if err == nil {
		err = errors.Join(store.Match(to, from, size), im.Sync(), syncDir(im.dir))
	}
	return to, err
}

// tryPages reads a page table, and changes nothing. Its store lasts until done.
func (d *Drive) tryPages(name string) (table device.Store, done func(), err error) {
	done = func() {}
	table, err = d.openPages(name, func(name string, size int64) (device.Store, error) {
		file, err := store.Open(d.path(name), size, false)
		if err == nil {
			done = func() { _ = file.Close() }
		}
		return store.Frozen{Store: file}, err
	})
	if err == nil { // Its queue never runs, so the drive gets no request.
		_, err = volumes.Open(new(device.Queue), d.Drive, d.Profile.Memory(), private.VolumeOptions{Table: table, Boot: store.Boot()})
	}
	return table, done, err
}

// salvagePages replaces a damaged page table with its copy.
func (d *Drive) salvagePages() error {
	_, done, damage := d.tryPages(pagesFile)
	if done(); !errors.Is(damage, nvmm.ErrDamaged) {
		return nil // Opening it names any other error.
	}
	spare, done, err := d.tryPages(pagesCopyFile)
	defer done()
	if err != nil {
		return fmt.Errorf("%s: %w\n%s: %w\nThe segments in %s cannot be put in order without one of these files; restore the image from a copy",
			d.path(pagesFile), damage, d.path(pagesCopyFile), err, d.path(contentsFile))
	}
	if err := d.setAside(pagesFile); err != nil {
		return err
	}
	// A table that is half copied must not pass for a whole one.
	const next = pagesFile + ".new"
	if _, err := d.copyPages(next, spare); err != nil {
		return err
	}
	d.image.Losses = append(d.image.Losses, fmt.Sprintf("%s was replaced by %s (%v); nothing was lost", d.path(pagesFile), pagesCopyFile, damage))
	return errors.Join(os.Rename(d.path(next), d.path(pagesFile)), syncDir(d.image.dir))
}

// sync waits for the host's disk off the loop, if there is one.
func (m *Memory) sync(done func(error)) {
	switch im := m.drive.image; {
	case !im.Persistent():
		done(nil)
	case im.post == nil:
		done(im.Sync())
	default:
		im.inBackground(func() {
			err := im.Sync()
			if finish := func() { done(err) }; im.post(finish) != nil {
				m.pendingDone = finish
			}
		})
	}
}

// Drain writes the cache back and ends all work in the background, if the image
// keeps changes. No loop may be running. m may be nil.
func (m *Memory) Drain() (err error) {
	if m == nil || !m.drive.image.Persistent() {
		return nil
	}
	m.drive.image.working.Wait()
	if m.drive.image.post = nil; m.pendingDone != nil {
		m.pendingDone()
	}
	m.queue.Run()
	m.Submit(&device.Request{Op: device.Flush, Done: func(r *device.Request) { err = r.Err }})
	m.queue.Run()
	return err
}

// whereContents says what can be read from a drive whose other files are damaged.
func (d *Drive) whereContents() string {
	if d.image.Has(pagesFile) {
		return fmt.Sprintf("Your data is not in that file, but in %s, in the order that %s gives", d.path(contentsFile), d.path(pagesFile))
	}
	if d.image.Has(volumeFiles[0]) || d.image.Has(volumeFiles[1]) {
		return fmt.Sprintf("Your data is not in that file, but in %s, in the order that %s gives", d.path(contentsFile), d.path(volumeFiles[0]))
	}
	if d.folder != "." {
		return "This member's part of the array is whole in " + d.path(contentsFile)
	}
	return "The contents are whole in " + d.path(contentsFile)
}
