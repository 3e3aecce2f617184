package image

import (
	"errors"
	"os"

	"flashemu/internal/base/private"
)

// sizeFile repeats the size of a drive that has shrunk, which nothing else could give
// back if the state were lost. A drive of its first size has none.
const sizeFile = "size"

type savedSize struct {
	Bytes int64 `json:"size_bytes"`
}

// loadSize gives 0 if there is no such file.
func (d *Drive) loadSize() (int64, error) {
	var saved savedSize
	data, err := d.image.ReadFile(d.file(sizeFile), maxRecord)
	if errors.Is(err, os.ErrNotExist) {
		return 0, nil
	}
	if err == nil {
		err = unseal(sizeFile, data, &saved)
	}
	return saved.Bytes, err
}

// salvageSize gives its size to a drive whose state is lost.
func (d *Drive) salvageSize() error {
	size, err := d.loadSize()
	if err == nil && size != 0 {
		err = private.Of(d).RestoreSize(size)
	}
	if err == nil {
		return nil
	}
	if err := d.damaged(sizeFile, err, "the drive has its first size again"); err != nil {
		return err
	}
	return d.setAside(sizeFile)
}

// saveSize makes the file agree with the size in the state.
func (d *Drive) saveSize(size int64) error {
	if size == d.Profile.Built().Size {
		size = 0
	}
	if saved, err := d.loadSize(); err == nil && saved == size {
		return nil
	}
	if size == 0 {
		return os.Remove(d.path(sizeFile))
	}
	data, err := seal(sizeFile, savedSize{size})
	if err != nil {
		return err
	}
	return d.image.WriteFile(d.file(sizeFile), data)
}
