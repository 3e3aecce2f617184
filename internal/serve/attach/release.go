package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/usage"
)

// State is what became of a device that Release found.
type State string

// The states.
const (
	// Released means that the server was dead, and the device is free again.
	Released State = "released"
	// Pending means that the server was dead, and the kernel frees the device
	// when its last user lets go.
	Pending State = "pending"
	// Served means that the server is running.
	Served State = "served"
	// Unknown means that the server is in another PID namespace, and may be running.
	Unknown State = "unknown"
)

// Found is a device that flashemu attached.
type Found struct {
	Device string `json:"device"`
	// PID is the server's, in its own namespace.
	PID   int   `json:"pid"`
	State State `json:"state"`
	// Uses keep a Pending device from being freed.
	Uses []string `json:"uses,omitempty"`
}

// String says what became of the device, and what is left to do.
func (f Found) String() string {
	switch f.State {
	case Released:
		return fmt.Sprintf("released %s, whose server (process %d) is dead", f.Device, f.PID)
	case Served:
		return fmt.Sprintf("%s is served by process %d; interrupt that to detach it", f.Device, f.PID)
	case Unknown:
		return fmt.Sprintf("%s belongs to process %d of another PID namespace, which may be running; run flashemu detach there", f.Device, f.PID)
	}
	text := fmt.Sprintf("%s, whose server (process %d) is dead, will be released when its last user lets go", f.Device, f.PID)
	for _, use := range f.Uses {
		text += "; " + use
	}
	return text
}

// Release gives back each device that flashemu attached and whose server is
// dead, and reports on all that it attached. With paths it looks at those alone,
// and it is an error if one is not flashemu's or may still be served.
func Release(paths ...string) ([]Found, error) {
	devices := slices.Concat(blockdev.Disks(string(NBD)), blockdev.Disks(string(Loop)))
	if len(paths) > 0 {
		devices = nil
	}
	for _, path := range paths {
		d, err := blockdev.Find(path)
		if err != nil {
			return nil, usage.Wrap(err)
		}
		if _, ok := ownerOf(d); !ok {
			return nil, usage.Errorf("%s is not attached by flashemu, so it was left alone", path)
		}
		devices = append(devices, d)
	}
	found := []Found{}
	var errs []error
	for _, d := range devices {
		o, ok := ownerOf(d)
		if !ok {
			continue
		}
		f, err := releaseIfDead(d, o)
		switch {
		case err != nil:
			errs = append(errs, err)
		case len(paths) > 0 && (f.State == Served || f.State == Unknown):
			errs = append(errs, errors.New(f.String()))
		default:
			found = append(found, f)
		}
	}
	return found, errors.Join(errs...)
}

func releaseIfDead(d blockdev.Device, o owner) (Found, error) {
	f := Found{Device: d.Path, PID: o.pid, State: Served}
	if !o.visible() {
		if f.State = Unknown; !loopIsDisconnected(d, o) {
			return f, nil
		}
	} else if !o.dead() {
		return f, nil
	}
	if !privileged() {
		return f, fmt.Errorf("releasing %s needs root; run it with sudo", d.Path)
	}
	if err := release(d, o); err != nil {
		return f, err
	}
	resetThrottling(d)
	// udev lets go in a moment. A mount does not, and is not waited for.
	var uses []blockdev.Use
	waitUntil(func() bool {
		if !o.owns(d) {
			return true
		}
		uses = d.Claims()
		return len(uses) > 0
	})
	if f.State = Released; o.owns(d) {
		f.State = Pending
		for _, u := range append(uses, d.Openers()...) {
			f.Uses = append(f.Uses, u.String())
		}
	}
	return f, nil
}

func releaseLeftovers(log zerolog.Logger) {
	found, err := Release()
	for _, f := range found {
		if f.State == Released || f.State == Pending {
			log.Info().Msg(f.String())
		}
	}
	if err != nil {
		log.Warn().Msg(err.Error())
	}
}

// release has the kernel free d as soon as it has no user, if o still owns it.
func release(d blockdev.Device, o owner) error {
	// Without the lock, two servers that start together could both find d stale,
	// and the slower would release it after the faster had taken it.
	lock, err := os.Open(filepath.Join("/sys/block", filepath.Base(d.Path)))
	if err != nil {
		if !o.owns(d) {
			return nil
		}
		return err
	}
	defer lock.Close()
	if !waitUntil(func() bool { return unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil }) {
		return fmt.Errorf("releasing %s: another process has locked %s; try flashemu detach later", d.Path, lock.Name())
	}
	switch method, index, _ := parseNode(d.Path); {
	case !o.owns(d):
	case method == NBD:
		err = disconnectNBD(index)
	default:
		err = clearLoop(d, o)
	}
	if err != nil && o.owns(d) {
		return fmt.Errorf("releasing %s: %w", d.Path, err)
	}
	return nil
}
