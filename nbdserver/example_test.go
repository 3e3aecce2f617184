package nbdserver_test

import (
	"context"
	"log"
	"net"
	"os"
	"os/signal"
	"time"

	"flashemu/device"
	"flashemu/nbdserver"
)

// ramDisk answers every request after 100 µs.
type ramDisk struct {
	queue device.Queue
	data  []byte
}

func (d *ramDisk) Size() int64 { return int64(len(d.data)) }

func (d *ramDisk) Submit(r *device.Request) {
	switch r.Op {
	case device.Read:
		copy(r.Data, d.data[r.Offset:])
	case device.Write:
		copy(d.data[r.Offset:], r.Data)
	case device.Trim, device.WriteZeroes:
		clear(d.data[r.Offset:][:r.Length])
	}
	d.queue.After(100*time.Microsecond, device.EventFunc(func() { r.Done(r) }))
}

// This serves a device at nbd://127.0.0.1 until it is interrupted.
func ExampleServe() {
	l, err := net.Listen("tcp", "127.0.0.1:10809")
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	disk := &ramDisk{data: make([]byte, 64<<20)}
	if err := nbdserver.Serve(ctx, l, &disk.queue, disk, nbdserver.Options{}); err != nil {
		log.Print(err)
	}
}
