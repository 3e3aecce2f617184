package nbd

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"flashemu/device"
	"flashemu/internal/serve/pacer"
)

// drainTime is how long Serve waits for requests in flight.
const drainTime = 30 * time.Second

// Serve runs a loop with a Server as its only front end, until ctx ends or l
// breaks. It then closes l, and waits for the requests in flight.
func Serve(ctx context.Context, l net.Listener, queue *device.Queue, dev device.Device, opts pacer.Options, log func(error)) error {
	defer l.Close()
	loop, err := pacer.New(queue, dev, opts)
	if err != nil {
		return err
	}
	s, err := New(loop, log)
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
