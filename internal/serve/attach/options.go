package attach

import (
	"errors"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/rs/zerolog"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/usage"
)

// A Method is a way to attach.
type Method string

// The methods. Auto tries NBD and then Loop.
const (
	Auto Method = "auto"
	NBD  Method = "nbd"
	Loop Method = "loop"
)

// The logical block sizes of real drives.
const (
	smallBlock = 512
	largeBlock = 4096
)

// Options say how to attach.
type Options struct {
	Method Method
	// Device is the node to take, such as /dev/nbd3. If empty, a free one is.
	Device string
	// BlockSize is the logical block size, 512 or 4096. 0 means 512.
	BlockSize int64
	// Images are the files that the served device is stored in.
	Images []string
	// GuardArgs make this program call [Guard]. Without them there is no guard.
	GuardArgs []string
	Log       zerolog.Logger
}

// Check finds what would make Attach fail whatever the drive, so that a caller
// can fail before it opens or preconditions one.
func (o Options) Check() error {
	if _, err := o.methods(); err != nil {
		return err
	}
	if o.BlockSize != 0 && o.BlockSize != smallBlock && o.BlockSize != largeBlock {
		return usage.Errorf("a logical block of %d bytes is not supported; use %d or %d", o.BlockSize, smallBlock, largeBlock)
	}
	if d, err := blockdev.Find(o.Device); err == nil {
		if err := o.checkImages(d); err != nil {
			return err
		}
	}
	if !privileged() {
		return errors.New("attaching a block device needs root (CAP_SYS_ADMIN): run it with sudo, or in a container with --privileged; " +
			"or leave out --attach and use the NBD socket, which needs no privilege")
	}
	return nil
}

// methods gives the methods to try, in order.
func (o Options) methods() ([]Method, error) {
	if o.Device == "" {
		if o.Method == Auto {
			return []Method{NBD, Loop}, nil
		}
		return []Method{o.Method}, nil
	}
	method, _, ok := parseNode(o.Device)
	if !ok {
		return nil, usage.Errorf("cannot attach as %q; name an NBD or loop device, such as /dev/nbd0 or /dev/loop0", o.Device)
	}
	if o.Method != Auto && o.Method != method {
		return nil, usage.Errorf("%s cannot be attached through %s; use --attach=%s", o.Device, o.Method, method)
	}
	return []Method{method}, nil
}

// parseNode reads /dev/nbdN or /dev/loopN.
func parseNode(path string) (Method, int, bool) {
	for _, method := range []Method{NBD, Loop} {
		digits, ok := strings.CutPrefix(filepath.Clean(path), "/dev/"+string(method))
		// A minor number has 20 bits.
		if n, err := strconv.ParseUint(digits, 10, 20); ok && err == nil && strconv.FormatUint(n, 10) == digits {
			return method, int(n), true
		}
	}
	return "", 0, false
}

func (o Options) checkImages(d blockdev.Device) error {
	for _, image := range o.Images {
		if d.Holds(image) {
			return usage.Errorf("%s lies on %s, the device that it would back, so each write would wait for itself; move the image, or take another device", image, d.Path)
		}
	}
	return nil
}

func checkSize(size, blockSize int64) error {
	if size <= 0 || size%blockSize != 0 {
		return usage.Errorf("a size of %d bytes is not a positive multiple of the device's %d-byte blocks", size, blockSize)
	}
	return nil
}
