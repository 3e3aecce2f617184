package image

import (
	"errors"
	"fmt"
	"os"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/base/wal"
)

// walFile is an array's write-ahead log. Every change to the records and to the
// members' contents goes there first.
const walFile = "array.wal"

// A loggedFile is the log's file or one of its targets.
type loggedFile struct {
	*store.File
	image   *Image
	free    int64
	askedAt time.Time
}

// Sync has nothing to do for a new image, which appears only once Close has synced it.
func (f *loggedFile) Sync() error {
	if f.image.target != "" {
		return nil
	}
	return f.File.Sync()
}

// HostFree does not ask for every write, as it may take a trip to a file server.
func (f *loggedFile) HostFree() int64 {
	if time.Since(f.askedAt) > time.Millisecond {
		f.free, f.askedAt = f.File.HostFree(), time.Now()
	}
	return f.free
}

// live reports whether the array's records and contents may change. Salvage leaves
// them alone, so that a member that is missing can still come back.
func (a *Array) live() bool { return a.image.mode == ReadWrite }

// liveLog is the log that the array is to write to, or nil.
func (a *Array) liveLog() *wal.Log {
	if !a.live() {
		return nil
	}
	return a.log
}

func (a *Array) keepFile(name string, file *store.File, err error) (*loggedFile, error) {
	if _, err := a.image.keep(file, err); err != nil {
		return nil, err
	}
	inheritOwner(a.image.path(name))
	if a.image.target == "" {
		a.image.repair(name, file)
	}
	return &loggedFile{File: file, image: a.image}, nil
}

// openRecords opens the log, and gives the records as it leaves them.
func (a *Array) openRecords(file *store.File, err error) (device.Store, error) {
	records, err := a.keepFile(recordsFile, file, err)
	if err != nil {
		return nil, err
	}
	if err := a.openLog(arrays.NeedsLog(records)); err != nil {
		return nil, err
	}
	var view device.Store = records
	if a.log != nil {
		view = a.log.Attach(arrays.RecordsTarget(), records)
	}
	switch {
	case a.live():
		return view, a.log.Start(a.background)
	case a.image.mode == Extract:
		return a.image.overlay(view, a.manifest.RecordsSize)
	}
	return store.Frozen{Store: view}, nil
}

// openLog leaves a.log nil if there is none, and the array can do without.
func (a *Array) openLog(needed bool) (err error) {
	im, path := a.image, a.image.path(walFile)
	info, err := os.Stat(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	whole := err == nil && info.Size() == wal.FileSize
	if whole {
		if err := a.loadLog(store.Open(path, wal.FileSize, im.Persistent())); err != nil {
			return err
		}
	}
	lost := needed && (!whole || a.log.Blank())
	if lost && im.mode != Salvage {
		return fmt.Errorf("%s is missing or damaged, and held the latest writes when the array stopped; put it back, or 'flashemu recover %s' goes on without them",
			walFile, im.dir)
	}
	if !whole && (lost || a.live()) {
		if err := os.Rename(path, path+".damaged"); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		if err := a.loadLog(store.Create(path, wal.FileSize)); err != nil {
			return err
		}
		if err := errors.Join(a.logFile.Sync(), syncDir(im.dir)); err != nil {
			return err
		}
	}
	if !lost {
		return nil
	}
	im.Losses = append(im.Losses, path+" was missing or damaged; the writes of the array's last 15 s or so are lost, and parity may be wrong until 'flashemu ctl IMAGE scrub' has run")
	return a.log.Append()
}

func (a *Array) loadLog(file *store.File, opened error) (err error) {
	if a.logFile, err = a.keepFile(walFile, file, opened); err != nil {
		return err
	}
	if a.log, err = wal.Open(a.logFile); err != nil {
		return fmt.Errorf("%s: %w", walFile, err)
	}
	return nil
}

// held passes on a request's wait for the host's disk, if a loop serves the array.
func (a *Array) held(d time.Duration) {
	if a.image.post != nil {
		a.image.held(d)
	}
}

// background is a wal.Background. Its work runs off the loop, if there is one.
func (a *Array) background(work, done func()) {
	im := a.image
	if im.post == nil {
		work()
		done()
		return
	}
	worked := make(chan struct{})
	a.worked = worked
	im.inBackground(func() {
		work()
		close(worked)
		if im.post(done) != nil {
			a.pendingDone = done
		}
	})
}

// drain moves all that the log holds into its targets. No loop may be running.
func (a *Array) drain() (err error) {
	a.image.working.Wait()
	done := a.pendingDone
	if a.image.post, a.pendingDone = nil, nil; done != nil {
		done()
	}
	a.log.Wait(func(failure error) { err = failure })
	return err
}

// Sync makes all that the array has done so far durable. Any goroutine may call it.
func (a *Array) Sync() error {
	if !a.live() {
		return nil
	}
	return a.logFile.Sync()
}

// Save puts the counters on record, and starts to empty the log.
func (a *Array) Save() error { return private.Of(a).Save() }

// Stamp empties the log of an array that is being closed, and marks its members as up
// to date. After an error the log keeps its changes for the next opening.
func (a *Array) Stamp() error {
	if !a.live() {
		return nil
	}
	if err := a.drain(); err != nil {
		return fmt.Errorf("the latest writes stay in %s: %w", a.image.path(walFile), err)
	}
	if err := errors.Join(private.Of(a).Stamp(), a.drain()); err != nil {
		return err
	}
	return a.log.Close()
}
