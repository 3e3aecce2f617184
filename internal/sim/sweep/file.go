package sweep

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

// A file holds a table while one process works on it. Rows are appended as runs
// end, so a crash costs at most a line. Any other change replaces the file whole.
type file struct {
	*Table
	path   string
	format format
	locked *os.File
}

// openFile locks the file at path, which it makes if need be, and adds its rows
// to t. It changes nothing in a file that it refuses.
func openFile(path string, t *Table) (f *file, torn bool, err error) {
	f = &file{Table: t, path: path}
	if f.format, err = formatOf(path); err != nil {
		return nil, false, err
	}
	if err := f.lock(); err != nil {
		return nil, false, err
	}
	found, torn, err := Read(path)
	if err == nil {
		if err = t.merge(found); err != nil {
			err = usage.Errorf("%s %w; give -o another name", path, err)
		}
	}
	if err == nil {
		err = f.rewrite()
	}
	if err != nil {
		f.locked.Close()
		return nil, false, err
	}
	return f, torn, nil
}

func (f *file) lock() (err error) {
	if info, err := os.Stat(f.path); err == nil && !info.Mode().IsRegular() {
		return usage.Errorf("%s is not a plain file; give -o another name", f.path)
	}
	if f.locked, err = os.OpenFile(f.path, os.O_RDWR|os.O_CREATE, 0o666); err != nil {
		return usage.Wrap(err)
	}
	// Some cluster file systems have no locks, which must not stop a sweep.
	busy := errors.Is(unix.Flock(int(f.locked.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
	opened, _ := f.locked.Stat()
	named, _ := os.Stat(f.path)
	if busy || !os.SameFile(opened, named) { // The other sweep has just replaced it.
		f.locked.Close()
		return fmt.Errorf("%s is being written by another sweep; give each shard a file of its own", f.path)
	}
	if target, err := filepath.EvalSymlinks(f.path); err == nil {
		f.path = target
	}
	return nil
}

// rewrite puts the rows in order. The new file is locked before it gets the name.
func (f *file) rewrite() error {
	old, err := f.locked.Stat()
	if err != nil {
		return err
	}
	next, err := os.CreateTemp(filepath.Dir(f.path), ".sweep-")
	if err != nil {
		return fmt.Errorf("writing %s: %w", f.path, err)
	}
	_ = unix.Flock(int(next.Fd()), unix.LOCK_EX|unix.LOCK_NB) // Nobody else knows of it.
	_ = next.Chmod(old.Mode().Perm())                         // Not every file system has modes.
	if err = write(next, f.format.encode(f.Table)); err == nil {
		err = os.Rename(next.Name(), f.path)
	}
	if err != nil {
		next.Close()
		return errors.Join(fmt.Errorf("writing %s: %w", f.path, err), os.Remove(next.Name()))
	}
	f.locked.Close()
	f.locked = next
	return nil
}

func write(to *os.File, text []byte) error {
	if _, err := to.Write(text); err != nil {
		return errors.Unwrap(err) // Its name is the temporary one.
	}
	return errors.Unwrap(to.Sync())
}

func (f *file) append(row Row) error {
	if err := write(f.locked, f.format.line(f.Columns, row)); err != nil {
		return fmt.Errorf("writing %s: %w; the same command resumes", f.path, err)
	}
	return f.put(row)
}

// Join merges the tables at paths, and any at output, into output. Unless partial
// is set, it refuses a table with runs missing.
func Join(output string, paths []string, partial bool) (Summary, error) {
	all := new(Table)
	if IsTable(output) {
		paths = append(paths[:len(paths):len(paths)], output)
	}
	for _, path := range paths {
		t, _, err := Read(path)
		if err != nil {
			return Summary{}, err
		}
		if err := all.merge(t); err != nil {
			return Summary{}, usage.Errorf("%s %w; join only the shards of one sweep", path, err)
		}
	}
	if len(all.rows) == 0 {
		return Summary{}, usage.Errorf("the tables have no rows yet")
	}
	for run := 1; run <= all.Runs && !partial; run++ {
		if all.rows[run] == nil {
			return Summary{}, usage.Errorf("%d of the %d runs are missing, first run %d; finish every shard and name them all, or give --partial",
				all.Runs-len(all.rows), all.Runs, run)
		}
	}
	f, _, err := openFile(output, all)
	if err != nil {
		return Summary{}, err
	}
	return all.summary(output), f.locked.Close()
}
