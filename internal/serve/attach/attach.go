// Package attach makes a served device a block device of this machine's kernel.
// An [Attachment] is one such device, made by a [Method]: the NBD driver on a
// socket pair, or a loop device on a FUSE file (see package fusefile).
//
// Each device carries the name of its owner, the serving process, where the
// kernel keeps it. So [Release] can tell what a killed server left, and there is
// no record on disk to go stale.
//
// Nothing here may be called on the goroutine of the pacer's loop, which must be
// running. The server never holds its device open, and opens it only
// through [blockdev.WithPrivateFDTable], so that it cannot end up waiting for itself.
package attach

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/rs/zerolog"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/nbd"
	"flashemu/internal/serve/pacer"
)

// An Attachment is a block device in front of a loop's device. Its methods are
// safe for concurrent use.
type Attachment struct {
	method    Method
	device    blockdev.Device
	owner     owner
	blockSize int64
	log       zerolog.Logger

	mu        sync.Mutex
	transport transport // nil once detached
	// undo holds what must follow the detach.
	undo []func()
}

// A transport is what differs between the methods.
type transport interface {
	port() *pacer.Port
	resize(size int64) error
	// abort fails all of the device's I/O from now on.
	abort(ctx context.Context) error
}

// Attach releases what dead servers left, and gives a new block device for the
// device of loop. server is that loop's.
func Attach(loop *pacer.Loop, server *nbd.Server, opts Options) (*Attachment, error) {
	if opts.BlockSize == 0 {
		opts.BlockSize = smallBlock
	}
	request := attachRequest{Options: opts, loop: loop, server: server, owner: newOwner()}
	if err := loop.Do(func() {
		serving := loop.Serving()
		request.size, request.slowdown, request.timed = loop.Device().Size(), serving.Slowdown, serving.Timing != "off"
		request.readOnly = loop.ReadOnly()
	}); err != nil {
		return nil, err
	}
	if err := errors.Join(checkSize(request.size, opts.BlockSize), opts.Check()); err != nil {
		return nil, err
	}
	releaseLeftovers(opts.Log)
	if err := setIOFlusher(loop); err != nil {
		opts.Log.Info().Msgf("going on without PR_SET_IO_FLUSHER, which matters only if memory runs out: %v", err)
	}
	var failures []string
	methods, _ := opts.methods() // Check has validated them.
	for _, method := range methods {
		a, err := request.attach(method)
		if err == nil {
			for _, failure := range failures {
				opts.Log.Info().Msgf("attaching through %s, and not %s", method, failure)
			}
			return a, nil
		}
		failures = append(failures, fmt.Sprintf("through %s: %v", method, err))
	}
	return nil, fmt.Errorf("cannot attach %s", strings.Join(failures, "\nnor "))
}

// An attachRequest holds the arguments of one call of Attach.
type attachRequest struct {
	Options
	loop     *pacer.Loop
	server   *nbd.Server
	owner    owner
	size     int64
	readOnly bool
	slowdown float64
	timed    bool
}

func (req attachRequest) attach(method Method) (*Attachment, error) {
	a := &Attachment{method: method, owner: req.owner, blockSize: req.BlockSize, log: req.Log}
	var err error
	if method == NBD {
		a.transport, a.device, err = attachNBD(req)
	} else {
		a.transport, a.device, err = attachLoop(req)
	}
	if err != nil {
		return nil, err
	}
	if err := errors.Join(awaitNode(a.device), req.checkImages(a.device), a.awaitSize(req.size)); err != nil {
		return nil, errors.Join(err, a.end(context.Background(), true))
	}
	// Use an NVMe drive's queue settings. NBD's default scheduler would reorder
	// requests.
	for _, s := range [][2]string{{"queue/scheduler", "none"}, {"queue/rotational", "0"}} {
		if now := a.device.Attribute(s[0]); now != s[1] && !strings.Contains(now, "["+s[1]+"]") {
			if err := a.device.SetAttribute(s[0], s[1]); err != nil {
				req.Log.Warn().Msgf("%s keeps %s = %s: %v", a.Path(), s[0], now, err)
			}
		}
	}
	if req.timed {
		a.scaleThrottling(req.slowdown)
		a.timeTransport(req.loop, req.size)
	}
	return a, nil
}

// awaitNode waits for udev to make d's node, where devtmpfs has not.
func awaitNode(d blockdev.Device) error {
	if waitUntil(func() bool { _, err := blockdev.Find(d.Path); return err == nil }) {
		return nil
	}
	return fmt.Errorf("the kernel has the device, but %s does not exist; in a container, pass in the host's /dev, or run: mknod %[1]s b %s",
		d.Path, strings.Replace(d.Attribute("dev"), ":", " ", 1))
}

// Path is the device's node, such as /dev/nbd0.
func (a *Attachment) Path() string { return a.device.Path }

// Method is how the device was attached: NBD or Loop.
func (a *Attachment) Method() Method { return a.method }

// Backend is the device's [blockdev.Device.Backend] for as long as it is attached.
func (a *Attachment) Backend() string { return a.owner.String() }

// Claims gives the mounts and holders of the device and its partitions.
func (a *Attachment) Claims() []blockdev.Use {
	if !a.owner.owns(a.device) {
		return nil
	}
	return a.device.Claims()
}

// Resize tells the kernel the device's new size, and returns once the kernel
// reports it. Serving goes on meanwhile. The served device is left as it is.
func (a *Attachment) Resize(size int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := checkSize(size, a.blockSize); err != nil {
		return err
	}
	if a.transport == nil || !a.owner.owns(a.device) {
		return fmt.Errorf("%s is no longer attached to this drive", a.Path())
	}
	if err := a.transport.resize(size); err != nil {
		return fmt.Errorf("resizing %s: %w", a.Path(), err)
	}
	return a.awaitSize(size)
}

func (a *Attachment) awaitSize(want int64) error {
	var got int64
	var err error
	if waitUntil(func() bool { got, err = a.device.Size(); return got == want }) || err != nil {
		return err
	}
	return fmt.Errorf("the kernel reports %d bytes for %s, and not %d", got, a.Path(), want)
}
