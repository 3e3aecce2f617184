package raid_test

import (
	"fmt"
	"log"
	"time"

	"flashemu/device"
	"flashemu/raid"
)

// disk keeps nothing, and answers every request after 100 µs.
type disk struct {
	queue *device.Queue
	size  int64
}

func (d disk) Size() int64 { return d.size }

func (d disk) Submit(r *device.Request) {
	r.Err = nil
	d.queue.After(100*time.Microsecond, device.EventFunc(func() { r.Done(r) }))
}

// This makes one volume of four unequal devices, and reads it without the first.
func ExampleNew() {
	queue := new(device.Queue)
	speed := raid.Speed{Read: 1e9, Write: 1e9, Latency: 100 * time.Microsecond}
	var drives []raid.Drive
	var members []raid.Member
	for _, size := range []int64{64 << 20, 64 << 20, 32 << 20, 32 << 20} {
		drives = append(drives, raid.Drive{Size: size, Speed: speed})
		members = append(members, raid.Member{Device: disk{queue, size}, Speed: speed})
	}
	plan, err := raid.NewPlan(raid.Shape{Level: 5, Width: 3, Chunk: 64 << 10, Layout: raid.Static}, drives)
	if err != nil {
		log.Fatal(err)
	}
	array, err := raid.New(queue, plan, members, raid.Options{TimingOnly: true})
	if err != nil {
		log.Fatal(err)
	}
	if err := array.Fail(0); err != nil {
		log.Fatal(err)
	}
	array.Submit(&device.Request{Op: device.Read, Length: 1 << 20, Done: func(r *device.Request) {
		fmt.Println("error:", r.Err)
	}})
	queue.Run()
	fmt.Println(array.Size()>>20, "MiB; read from parity:", array.Status().DegradedReads > 0)
	// Output:
	// error: <nil>
	// 128 MiB; read from parity: true
}
