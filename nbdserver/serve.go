package nbdserver

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"flashemu/device"
	"flashemu/internal/pacer"
)

// drainTime is how long Serve waits for requests in flight.
const drainTime = 30 * time.Second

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
	defer l.Close()
	loop, err := pacer.New(queue, dev, pacer.Options{Slowdown: opts.Slowdown, Off: opts.TimingOff, Sync: opts.Sync})
	if err != nil {
		return err
	}
	s, err := New(loop, opts.Log)
	var running sync.WaitGroup
	running.Go(loop.Run)
	defer running.Wait()
	defer loop.Stop()
	if err != nil {
		return err
	}

	accepting := make(chan error, 1)
	running.Go(func() { accepting <- s.Serve(l) })
	select {
	case err = <-accepting:
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
	defer cancel()
	return errors.Join(err, s.Shutdown(drain))
}
