package target

import (
	"context"
	"fmt"
	"time"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

const (
	// statTimeout bounds the wait for an emulator's counters, and
	// searchPatience that for one that may have nothing to do with the target.
	statTimeout   = 30 * time.Second
	searchTimeout = 5 * time.Second
	// maxSlowdown is past any that a server takes.
	maxSlowdown = 1e9
)

// An Emulator is a running flashemu drive.
type Emulator struct {
	// Control is its control socket, or "" if that is out of reach.
	Control string
	// Timing is "model" or "off".
	Timing   string
	Slowdown float64

	// id is that of the server's control.Identity.
	id string
	// server is there once the emulator has been reached.
	server *control.Client
}

// Reach gives the emulator whose control socket, or whose image, is at path.
func Reach(ctx context.Context, path string) (*Emulator, result.Stat, error) {
	ctx, cancel := context.WithTimeout(ctx, statTimeout)
	defer cancel()
	server, err := image.Dial(ctx, path)
	if err != nil {
		return nil, result.Stat{}, err
	}
	e := &Emulator{Control: server.Path, server: server}
	stat, err := e.Stat(ctx)
	if err == nil {
		var identity control.Identity
		identity, err = server.Identity(ctx)
		e.id = identity.ID
	}
	if err != nil {
		server.Close()
		return nil, stat, err
	}
	e.setClock(stat.Serving.Timing, stat.Serving.Slowdown)
	return e, stat, nil
}

// Close ends the use of Stat. e may be nil.
func (e *Emulator) Close() {
	if e != nil && e.server != nil {
		e.server.Close()
	}
}

func (e *Emulator) setClock(timing string, slowdown float64) {
	e.Timing, e.Slowdown = "model", 1
	switch {
	case timing == "off":
		e.Timing = timing
	case slowdown >= 1/maxSlowdown && slowdown <= maxSlowdown:
		e.Slowdown = slowdown
	}
}

// Stat gives the emulator's counters, with Serving among them.
func (e *Emulator) Stat(ctx context.Context) (result.Stat, error) {
	ctx, cancel := context.WithTimeout(ctx, statTimeout)
	defer cancel()
	stat, err := control.Stat.Ask(ctx, e.server, control.StatArgs{})
	if err == nil && stat.Serving == nil {
		err = usage.Errorf("%s is not the control socket of a drive that is being served", e.Control)
	}
	return stat, err
}

// described gives the emulator that an export's description tells of, or nil.
// A server across a network does not get to name a socket on this machine.
func described(text string, at address) *Emulator {
	d, ok := control.ParseDescription(text)
	if !ok {
		return nil
	}
	e := &Emulator{id: d.ID}
	e.setClock(d.Timing, d.Slowdown)
	if at.network == "unix" {
		e.Control = d.Control
	}
	return e
}

// Beneath gives this user's emulator whose attached device is, or stores, the
// file at path. It gives nil if there is none.
func Beneath(ctx context.Context, path string) *Emulator {
	ctx, cancel := context.WithTimeout(ctx, searchTimeout)
	defer cancel()
	if !mayBeEmulated(path) {
		return nil
	}
	return findRunning(ctx, func(e *Emulator, stat result.Stat) bool {
		d, attached := e.device(ctx, stat)
		return attached && d.Holds(path)
	})
}

// findRunning gives one of this user's emulators that matches, or nil.
func findRunning(ctx context.Context, matches func(*Emulator, result.Stat) bool) *Emulator {
	sockets := control.Running()
	found := make(chan *Emulator, len(sockets))
	for _, socket := range sockets {
		go func() { // Together, so that a stopped server hides no other.
			e, stat, err := Reach(ctx, socket)
			if err == nil {
				if matches(e, stat) {
					found <- e
					return
				}
				e.Close()
			}
			found <- nil
		}()
	}
	for range sockets {
		if e := <-found; e != nil {
			return e // One found later, beneath this one, is left to the garbage collector.
		}
	}
	return nil
}

// device gives the block device that the emulator's stat names, unless that has been
// taken from it.
func (e *Emulator) device(ctx context.Context, stat result.Stat) (d blockdev.Device, attached bool) {
	d, err := blockdev.Find(stat.Serving.Device)
	if err == nil {
		attached, _ = e.server.Backs(ctx, d.Backend()) // One that cannot answer has stopped.
	}
	return d, attached
}

// mayBeEmulated spares running servers a question about a plain disk.
func mayBeEmulated(path string) bool {
	for _, d := range append(blockdev.Disks("loop"), blockdev.Disks("nbd")...) {
		if size, _ := d.Size(); size > 0 && d.Holds(path) {
			return true
		}
	}
	return false
}

// mayBe reports whether nothing shows that e is another drive than t. Size and
// slowdown are all there is to go by for a server that has no ID.
func (t *Target) mayBe(ctx context.Context, e *Emulator, stat result.Stat) bool {
	if t.Kind.Served() && stat.SizeBytes != t.Size() {
		return false
	}
	if t.Emulator != nil {
		return t.Emulator.id == e.id && t.Emulator.Slowdown == e.Slowdown
	}
	// A device that another user's server, say, has attached still bears its name.
	for _, d := range append(blockdev.Disks("loop"), blockdev.Disks("nbd")...) {
		if !t.Kind.Served() && d.IsEmulated() && d.Holds(t.Name) {
			own, attached := e.device(ctx, stat)
			return attached && own.Holds(t.Name)
		}
	}
	return true
}

// reachEmulator settles t.Emulator, and refuses to write through NBD to a drive
// that the kernel is using as a device.
func (t *Target) reachEmulator(ctx context.Context, opts Options) error {
	path := opts.Control
	if path == "" && t.Emulator != nil {
		path = t.Emulator.Control
	}
	if path == "" {
		return nil
	}
	e, stat, err := Reach(ctx, path)
	switch {
	case err != nil && opts.Control != "":
		return fmt.Errorf("--control: %w", err)
	case err != nil: // It may be in another container, or another user's.
		t.Emulator.Control = ""
		return nil
	case !t.mayBe(ctx, e, stat):
		e.Close()
		if opts.Control != "" {
			return usage.Errorf("--control %s belongs to another drive than %s", path, t.Name)
		}
		t.Emulator.Control = ""
		return nil
	}
	t.Emulator.Close()
	t.Emulator = e
	if t.Kind.Served() && opts.Write && stat.Serving.Device != "" {
		if err := checkDeviceUnused(stat.Serving.Device); err != nil {
			return usage.Errorf("will not write to %s, which is also %s: %w", t.Name, stat.Serving.Device, err)
		}
	}
	return nil
}
