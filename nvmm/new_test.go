package nvmm

import (
	"bytes"
	"testing"

	"flashemu/device"
	"flashemu/internal/base/store"
)

func TestNewKeepsContentsInTheStoreGiven(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	c := config(mib, 64*kib)
	contents, err := store.Scratch(c.DriveSize())
	must(err)
	defer func() { must(contents.Close()) }()
	queue := new(device.Queue)
	v, err := New(queue, &fakeDrive{queue: queue, size: c.DriveSize()}, c, contents)
	must(err)
	want, got := bytes.Repeat([]byte{7}, device.SectorSize), make([]byte, device.SectorSize)
	for _, request := range []device.Request{{Op: device.Write, Data: want}, {Op: device.Read, Data: got}} {
		request.Length, request.Done = device.SectorSize, func(r *device.Request) { must(r.Err) }
		v.Submit(&request)
		queue.Run()
	}
	if !bytes.Equal(got, want) {
		t.Error("what was written does not come back")
	}
}
