package image

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/store"
)

// WriteFile replaces a small file of the image, durably and all at once. An
// image that keeps no changes ignores it.
func (im *Image) WriteFile(name string, data []byte) error {
	if !im.Persistent() {
		return nil
	}
	path := im.path(name)
	_ = os.Remove(path + ".new") // A killed process, perhaps another user's, may have left one.
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	inheritOwner(f.Name())
	if err = errors.Join(store.WriteAndSync(f, data), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	return syncDir(filepath.Dir(path))
}

// inheritOwner gives a file or folder that root has just made to the owner of the folder
// that it lies in. An image so stays its user's after sudo flashemu serve.
func inheritOwner(path string) {
	if os.Geteuid() != 0 {
		return
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return
	}
	defer dir.Close()
	var st unix.Stat_t
	if unix.Fstat(int(dir.Fd()), &st) == nil && st.Uid != 0 {
		// Some file systems have no owners.
		_ = unix.Fchownat(int(dir.Fd()), filepath.Base(path), int(st.Uid), int(st.Gid), unix.AT_SYMLINK_NOFOLLOW)
	}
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
	return store.WriteAndSync(dir, nil)
}
