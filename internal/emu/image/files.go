package image

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// WriteFile replaces a small file of the image, durably and all at once. An
// image that keeps no changes ignores it.
func (im *Image) WriteFile(name string, data []byte) error {
	if !im.Persistent() {
		return nil
	}
	path := im.path(name)
	f, err := os.Create(path + ".new")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	return syncDir(filepath.Dir(path))
}

// ReadFile reads a file of the image, which may be no longer than limit.
func (im *Image) ReadFile(name string, limit int64) ([]byte, error) {
	return readSmall(im.path(name), limit)
}

func readSmall(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.Size() > limit {
		return nil, fmt.Errorf("%s is longer than the limit of %d bytes", path, limit)
	}
	return io.ReadAll(io.LimitReader(f, limit))
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
