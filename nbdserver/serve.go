// Package nbdserver serves a [device.Device] of your own over the Network Block
// Device protocol, and answers each request when the device's model says that it
// ends. [Serve] does so, as its [Options] say, with the server and the pacing of
// the flashemu command.
package nbdserver

import (
	"context"
	"net"

	"flashemu/device"
	"flashemu/internal/serve/nbd"
	"flashemu/internal/serve/pacer"
)

// Options adjust [Serve]. The zero value serves in real time.
type Options struct {
	// Slowdown stretches all of the device's times by a factor of 1 or more.
	// 0 means 1.
	Slowdown float64
	// TimingOff answers as soon as the device's events have run, without
	// waiting for their times.
	TimingOff bool
	// Sync, if set, makes completed writes durable. FLUSH and FUA are answered
	// after it. It runs on a goroutine of its own, while the device goes on.
	Sync func() error
	// Log, if set, is told why a client was dropped.
	Log func(error)
}

// Serve serves dev, whose events are on queue, to the clients of a TCP or Unix
// listener. If dev is a [device.Sparse], they can ask where its holes are.
// Nothing else may touch dev or queue until Serve returns.
//
// When ctx ends, Serve closes l, gives the requests in flight 30 seconds to
// finish, and returns nil if they did.
func Serve(ctx context.Context, l net.Listener, queue *device.Queue, dev device.Device, opts Options) error {
	return nbd.Serve(ctx, l, queue, dev, pacer.Options{Slowdown: opts.Slowdown, Off: opts.TimingOff, Sync: opts.Sync}, opts.Log)
}
