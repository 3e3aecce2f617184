package image

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
)

const (
	// controlLink points at the control socket while the image is served. That of a
	// killed server stays, and may lead to a later server of another image.
	controlLink = "control"
	// namingTimeout bounds the wait for a server that an error would only name.
	namingTimeout = 2 * time.Second
)

// Is reports whether path is an image that this build reads.
func Is(path string) bool { return checkFormat(path) == nil }

// Announce lets other commands find the server that has the image. It gives the
// file that the server holds locked, by which they know it, or nil.
func (im *Image) Announce(socket string) (lock *os.File) {
	if im.Persistent() {
		// The link is only a convenience, and some file systems have none.
		_ = os.Remove(im.path(controlLink))
		_ = os.Symlink(socket, im.path(controlLink))
	}
	return im.lock
}

// A BusyError says that another process has the image.
type BusyError struct {
	// Control is the control socket of the server that has it, if one does.
	Path, Control string
}

func (e *BusyError) Error() string {
	if e.Control == "" {
		return fmt.Sprintf("%s is locked: it is in use by another flashemu; wait for that to end", e.Path)
	}
	return fmt.Sprintf("%s is locked: it is in use by a running server; stop that, or use its control socket %s", e.Path, e.Control)
}

// nameServer fills in Control.
func (e *BusyError) nameServer() {
	ctx, cancel := context.WithTimeout(context.Background(), namingTimeout)
	defer cancel()
	if server := followLink(ctx, e.Path); server != nil {
		e.Control = server.Path
		server.Close()
	}
}

// followLink gives the server that has the image at path, or nil.
func followLink(ctx context.Context, path string) *control.Client {
	socket, err := os.Readlink(filepath.Join(path, controlLink))
	if err != nil {
		return nil
	}
	server, err := control.Dial(ctx, socket)
	if err != nil {
		return nil
	}
	if has, _ := server.HasLocked(ctx, path); !has { // One that cannot answer has stopped.
		server.Close()
		return nil
	}
	return server
}

// Dial reaches a running drive by its control socket, or by the image that it serves.
func Dial(ctx context.Context, path string) (*control.Client, error) {
	if filepath.Base(path) == controlLink && Is(filepath.Dir(path)) {
		path = filepath.Dir(path)
	}
	if !Is(path) {
		return control.Dial(ctx, path)
	}
	lock, err := lockFolder(path, ReadOnly)
	if err == nil {
		lock.Close()
		return nil, usage.Errorf("%s is an image that is not being served; 'flashemu serve %[1]s' starts it", path)
	}
	if !errors.As(err, new(*BusyError)) {
		return nil, err
	}
	if server := followLink(ctx, path); server != nil {
		return server, nil
	}
	return nil, usage.Errorf("%s is not being served: it is in use by another flashemu; wait for that to end", path)
}
