package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/store"
	"flashemu/internal/base/usage"
)

const (
	// maxDepth is how deep an image's folders may nest. It ends a loop of links.
	maxDepth = 8
	// copyBuffer is the bytes that are read at a time.
	copyBuffer = 1 << 20
)

// Copied says how a copy's data came to be there.
type Copied struct {
	// Shared counts the bytes that both images hold in the same blocks of the
	// host's disk, until one of them writes there. Written counts the rest.
	Shared  int64 `json:"shared_bytes"`
	Written int64 `json:"copied_bytes"`
}

// An entry is a file or a folder of an image.
type entry struct {
	name string
	fs.FileInfo
}

func (e entry) allocated() int64 {
	if stat, ok := e.Sys().(*syscall.Stat_t); ok {
		return min(e.Size(), stat.Blocks*512)
	}
	return e.Size()
}

// CopyFrom fills a new image with the files of an open one, whatever they are. It
// follows links, so that the two never write to one file. progress is told the
// share done.
func (im *Image) CopyFrom(ctx context.Context, src *Image, progress func(done float64)) (Copied, error) {
	own, err := os.Stat(im.dir)
	if err != nil {
		return Copied{}, err
	}
	entries, err := src.list(".", own, 0)
	if err != nil {
		return Copied{}, err
	}
	c := copier{buffer: make([]byte, copyBuffer), progress: progress}
	for _, e := range entries {
		c.total += e.allocated()
	}
	for _, e := range entries {
		// The copy of a write-protected image is there to be used, and that of a
		// private one stays private.
		switch to, permitted := im.path(e.name), e.Mode().Perm(); {
		case e.name == ".":
			err = os.Chmod(to, own.Mode()&^(0o077&^permitted))
		case e.IsDir():
			err = os.Mkdir(to, permitted|0o700)
		default:
			err = c.file(ctx, src.path(e.name), to, e, permitted|0o600)
		}
		if err != nil {
			return c.Copied, err
		}
	}
	for _, e := range entries {
		if e.IsDir() {
			err = errors.Join(err, syncDir(im.path(e.name)))
		}
	}
	return c.Copied, err
}

// list gives name and all beneath it that a copy, whose folder is into, must have.
func (im *Image) list(name string, into fs.FileInfo, depth int) ([]entry, error) {
	if name == controlLink || name == formatFile {
		return nil, nil
	}
	path := im.path(name)
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.Mode().IsRegular():
		return []entry{{name, info}}, nil
	case info.Mode()&fs.ModeSocket != 0:
		return nil, nil // A killed server left it.
	case !info.IsDir():
		return nil, usage.Errorf("%s is neither a file nor a folder, and cannot be copied; move it out of the image", path)
	case os.SameFile(info, into):
		return nil, usage.Errorf("the copy would lie inside %s; put it elsewhere", im.dir)
	case depth > maxDepth:
		return nil, usage.Errorf("%s lies deeper than the limit of %d folders; look for a loop of links", path, maxDepth)
	}
	children, err := os.ReadDir(path)
	entries := []entry{{name, info}}
	for i := 0; i < len(children) && err == nil; i++ {
		var beneath []entry
		beneath, err = im.list(filepath.Join(name, children[i].Name()), into, depth+1)
		entries = append(entries, beneath...)
	}
	return entries, err
}

type copier struct {
	Copied
	total    int64
	buffer   []byte
	progress func(done float64)
}

func (c *copier) file(ctx context.Context, from, to string, e entry, permitted fs.FileMode) error {
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	defer src.Close()
	dst, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, permitted)
	if err != nil {
		return err
	}
	defer dst.Close()
	if unix.IoctlFileClone(int(dst.Fd()), int(src.Fd())) == nil {
		c.Shared += e.allocated()
		return errors.Join(dst.Sync(), ctx.Err())
	}
	if err := dst.Truncate(e.Size()); err != nil {
		return fmt.Errorf("the copy's file system cannot hold a sparse file of %d bytes: %w", e.Size(), err)
	}
	if err := c.extents(ctx, from, to, e.Size()); err != nil {
		return err
	}
	return dst.Sync()
}

// extents copies a file's data and leaves its holes. Zeros that were written stay
// written, since recovery from a crash tells the two apart.
func (c *copier) extents(ctx context.Context, from, to string, size int64) error {
	src, err := store.Open(from, size, false)
	if err != nil {
		return err
	}
	defer func() { _ = src.Close() }()
	dst, err := store.Open(to, size, true)
	if err != nil {
		return err
	}
	defer func() { _ = dst.Close() }() // The caller's sync reports what was lost.
	for offset := int64(0); offset < size; {
		length, hole := src.Extent(offset, size-offset)
		end := offset + length
		for !hole && offset < end {
			part := c.buffer[:min(copyBuffer, end-offset)]
			if err := errors.Join(ctx.Err(), src.Read(part, offset)); err != nil {
				return err
			}
			if err := dst.Write(part, offset); err != nil {
				return err
			}
			offset, c.Written = offset+int64(len(part)), c.Written+int64(len(part))
			c.progress(float64(c.Shared+c.Written) / float64(max(c.total, 1)))
		}
		offset = end
	}
	return nil
}
