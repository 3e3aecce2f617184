package nvmm_test

import (
	"fmt"
	"os"
	"time"

	"flashemu/device"
	"flashemu/flash"
	"flashemu/ftl"
	"flashemu/nvmm"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func ExampleMemory() {
	config := nvmm.Config{
		Size: 64 << 20, History: 1, SegmentSize: 4096,
		CacheSize: 1 << 20, Ways: 16, Prefetch: 16, WritebackBuffer: 256,
		AccessTime: 50 * time.Nanosecond, Bandwidth: 32e9,
	}
	queue := new(device.Queue)
	drive := must(ftl.New(queue, ftl.Config{
		Size: config.DriveSize(), Overprovision: 0.1,
		GC: "greedy", GCHeadroom: 0.0625, Allocation: "youngest", WearLeveling: "none",
		Flash: flash.Config{
			Geometry: flash.Geometry{Channels: 4, DiesPerChannel: 2, PlanesPerDie: 1, PagesPerBlock: 16, PageSize: 4096},
			Timing: flash.Timing{
				Read: []time.Duration{25 * time.Microsecond}, Program: []time.Duration{200 * time.Microsecond},
				Erase: 1500 * time.Microsecond, ChannelBandwidth: 400e6,
			},
		},
		ECC: flash.ECC{Bits: 50}, Wear: ftl.Wear{Endurance: 100_000},
	}, nil))
	dir := must(os.MkdirTemp("", "memory"))
	defer func() { check(os.RemoveAll(dir)) }()

	m := must(nvmm.OpenMemory(dir, queue, drive, config))
	page := must(m.Alloc())
	check(m.SetPerms(page, nvmm.Readable|nvmm.Writable|nvmm.Permanent))
	check(m.Write(page+3, []byte("before")))
	token := must(m.Sync())
	check(m.Write(page+3, []byte("after!")))
	check(m.Rollback(token))

	text := make([]byte, 6)
	for range 2 { // A miss, and then a hit.
		start := queue.Now()
		check(m.Read(page+3, text))
		fmt.Printf("%s, in %v\n", text, queue.Now().Sub(start))
	}
	check(m.Delete(page))
	check(m.Close())
	// Output:
	// before, in 35.291µs
	// before, in 51ns
}
