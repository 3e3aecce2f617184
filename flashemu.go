// Package flashemu starts an emulated SSD inside a Go program, most often a test.
// [Start] makes a [Drive] from a [Config]. The drive answers in real time, through
// its own methods and to any NBD client, takes faults, and keeps [Stats]. It needs
// no root and no other process.
package flashemu

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/rs/zerolog"

	"flashemu/device"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/gauge/target"
	"flashemu/internal/serve"
	"flashemu/internal/serve/pacer"
)

// Config describes a drive. The zero value is the command's default drive.
type Config struct {
	// Profile is the name of a built-in drive, or a TOML file.
	Profile string
	// Size replaces the profile's, in bytes.
	Size int64
	// Set changes settings of the profile, each like "timing.read=80us".
	Set []string

	// Compensate sends replies early by what the socket will add, so that the mean
	// latency at a client is the model's. A single reply may then come early.
	Compensate bool
	// PowerLoss keeps what [Drive.PowerCut] needs.
	PowerLoss bool

	_ struct{} // Fields must be named, so that more can be added.
}

// A Drive is a running SSD, empty at first. Its contents lie in a nameless sparse
// file until it is closed. Its methods are safe for concurrent use.
type Drive struct {
	stack  *stack.Stack
	server *serve.Server
	size   int64

	// open is held to use the server, and exclusively to close it.
	open   sync.RWMutex
	closed bool
	// turn gives client to one read or write at a time.
	turn   sync.Mutex
	client *target.Target
}

// Start starts a drive. The caller must Close it.
func Start(c Config) (*Drive, error) {
	plan := stack.Plan{Drive: profile.Choice{Profile: c.Profile, Size: c.Size, Set: c.Set}}
	s, err := stack.New(image.Temporary(image.Scratch), plan)
	if err != nil {
		return nil, fmt.Errorf("flashemu: %w", err)
	}
	if c.PowerLoss {
		s.EnablePowerLoss(device.SectorSize)
	}
	d := &Drive{stack: s, size: s.Size()}
	opts := serve.Options{FrontEnds: []serve.FrontEnd{new(serve.NBD)}, Slowdown: 1, Version: cmdline.Version(), Log: zerolog.Nop()}
	if c.Compensate {
		opts.Compensate = pacer.Auto
	}
	if d.server, err = serve.Start(s, opts); err != nil {
		return nil, fmt.Errorf("flashemu: %w", errors.Join(err, s.Close()))
	}
	return d, nil
}

// URI is where NBD clients reach the drive: a Unix socket for this user alone.
func (d *Drive) URI() string { return d.server.URI }

// Size is the drive's size in bytes.
func (d *Drive) Size() int64 { return d.size }

// use calls f unless the drive is closed.
func (d *Drive) use(f func() error) error {
	d.open.RLock()
	defer d.open.RUnlock()
	err := os.ErrClosed
	if !d.closed {
		err = f()
	}
	if err != nil {
		return fmt.Errorf("flashemu: %w", err)
	}
	return nil
}

// Inject adds a fault, in the words of the command 'flashemu ctl CONTROL fault':
//
//	slow FACTOR [over DURATION]          every die takes FACTOR times as long, at once or gradually
//	slow-die DIE FACTOR [over DURATION]  one die does, counted from 0
//	stall DURATION PERIOD                the drive stops for DURATION, now and in every PERIOD
//	delay SHARE DURATION                 that share of requests, like 1%, takes DURATION longer
//	hang                                 requests wait until this is cleared
//	dead                                 every request fails at once
//	unreadable OFFSET LENGTH [heal]      reads of these bytes fail; with heal, until they are written
//	write-error OFFSET LENGTH            writes and trims of these bytes fail, and change nothing
//	corrupt OFFSET LENGTH                reads of these bytes succeed, with wrong data
//	retention DAYS                       all data on the drive grows DAYS older
//	clear [KIND]                         takes away one kind, or all
func (d *Drive) Inject(fault string) error {
	return d.use(func() error { return d.inject(strings.Fields(fault)) })
}

// ClearFaults takes every fault away, frees the requests that they hold, and stops a scenario.
func (d *Drive) ClearFaults() error { return d.Inject("clear") }

func (d *Drive) inject(words []string) error {
	if len(words) == 0 {
		return errors.New(`no fault was named; write one like "slow 10"`)
	}
	f, err := fault.Parse(words)
	if err == nil {
		_, err = control.Inject.Call(context.Background(), d.server.Control, f)
	}
	return err
}

// Play starts a scenario, in place of any other, and returns at once. Each line has a time
// from now and a fault in the words of [Drive.Inject], and # begins a comment:
//
//	100ms  hang
//	2s     clear
func (d *Drive) Play(scenario string) error {
	return d.use(func() error {
		sc, err := fault.Source{Name: "scenario", Text: []byte(scenario)}.Parse()
		if err == nil {
			_, err = control.Play.Call(context.Background(), d.server.Control, sc.Source)
		}
		return err
	})
}

// Stats counts a drive's work since it started.
type Stats struct {
	// HostBytesRead and HostBytesWritten count all clients' requests.
	HostBytesRead, HostBytesWritten int64
	// FlashBytesWritten includes garbage collection, and leaves out what is still
	// in the write buffer.
	FlashBytesWritten int64
	// ReadRetries counts the times that a worn page was sensed again.
	ReadRetries int64

	_ struct{}
}

// Stats gives the drive's counters.
func (d *Drive) Stats() (s Stats, err error) {
	err = d.use(func() error {
		all, err := d.server.Stat(false)
		s = Stats{
			HostBytesRead: all.HostBytesRead, HostBytesWritten: all.HostBytesWritten,
			FlashBytesWritten: all.FlashBytesWritten, ReadRetries: all.ReadRetries,
		}
		return err
	})
	return s, err
}

// Close lifts all faults, answers the requests in flight, and discards the drive. It may
// be called again. After it, other methods give an error that matches [os.ErrClosed].
func (d *Drive) Close() error {
	d.server.EndFaults() // A read or write that hangs has the lock.
	d.open.Lock()
	defer d.open.Unlock()
	if d.closed {
		return nil
	}
	d.closed = true
	if d.client != nil {
		_ = d.client.Close() // It has nothing in flight.
	}
	return errors.Join(d.server.Stop(context.Background()), d.stack.Close())
}
