package rawdisk

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

// Export writes the disk to a new sparse file, which appears only when it is whole.
// progress is told the share done.
func (d Disk) Export(ctx context.Context, path string, progress func(done float64)) (Moved, error) {
	if _, err := os.Lstat(path); err == nil {
		return Moved{}, usage.Errorf("%s already exists; remove it or choose another name, or use %s for standard output", path, Stream)
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return Moved{}, usage.Errorf("cannot create %s: %w", path, errors.Unwrap(err))
	}
	defer folder.Close()
	f, err := os.OpenFile(filepath.Join(folder.Name(), ".flashemu-new-"+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return Moved{}, usage.Errorf("cannot create %s: %w", path, errors.Unwrap(err))
	}
	defer func() { _ = os.Remove(f.Name()) }() // Once renamed, it is not there.
	defer f.Close()
	var m Moved
	if err = f.Truncate(d.Size()); err == nil {
		m, err = d.each(ctx, func(p []byte, offset int64) error {
			_, err := f.WriteAt(p, offset)
			return err
		}, progress)
	}
	if err == nil {
		err = f.Sync()
	}
	if err == nil {
		err = unix.Renameat2(unix.AT_FDCWD, f.Name(), unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
		if errors.Is(err, unix.EINVAL) { // This file system lacks the flag.
			err = os.Link(f.Name(), path)
		}
	}
	if err != nil {
		return m, fmt.Errorf("%s was not made: %w", path, err)
	}
	return m, folder.Sync()
}

// ExportStream writes every byte of the disk to w.
func (d Disk) ExportStream(ctx context.Context, w io.Writer, progress func(done float64)) (Moved, error) {
	written := int64(0)
	write := func(p []byte, offset int64) error {
		for written < offset && ctx.Err() == nil {
			n, err := w.Write(zeros[:min(batch, offset-written)])
			if written += int64(n); err != nil {
				return err
			}
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		n, err := w.Write(p)
		written += int64(n)
		return err
	}
	m, err := d.each(ctx, write, progress)
	if err == nil {
		err = write(nil, m.Raw)
	}
	return m, err
}
