package image

import (
	"errors"

	"flashemu/internal/base/usage"
)

// Is reports whether path is an image that this build reads.
func Is(path string) bool { return checkFormat(path) == nil }

// Server gives the control socket of the server that has the image at path. The
// lock decides, since the link of a killed server may lead to a later one.
func Server(path string) (socket string, err error) {
	im, err := Open(path, ReadOnly)
	var busy *BusyError
	switch {
	case err == nil:
		im.Abandon()
	case !errors.As(err, &busy):
		return "", err
	case busy.Control != "":
		return busy.Control, nil
	}
	return "", usage.Errorf("%s is an image that is not being served; 'flashemu serve %[1]s' starts it", path)
}
