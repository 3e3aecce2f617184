package image

import (
	"bytes"
	"encoding/json"
	"fmt"
	"testing"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/private"
	"flashemu/internal/emu/profile"
)

// A state with a good checksum may still hold anything. It is refused, or it
// gives a drive that passes its own check and goes on working.
func FuzzState(f *testing.F) {
	p, err := profile.Load(profile.Choice{Size: 64 << 10, Set: []string{
		"geometry.channels=1", "geometry.dies_per_channel=2", "geometry.pages_per_block=2", "ftl.overprovision=2", "ftl.wear_leveling=dp:1",
	}})
	check(f, err)
	queue := new(device.Queue)
	first, err := ftl.New(queue, p.Drive, nil)
	check(f, err)
	for range 5 {
		overwrite(f, queue, first)
	}
	entries, _ := private.Of(first).Map()
	body, err := json.Marshal(state{Drive: private.Of(first).Snapshot()})
	check(f, err)
	f.Add(body, true)
	f.Add(body, false)

	f.Fuzz(func(t *testing.T, body []byte, clean bool) {
		if _, err := decodeState(body); err == nil && !bytes.HasPrefix(body, []byte("flashemu state 1 ")) {
			t.Fatal("accepted a file with no header")
		}
		saved, err := decodeState(append(fmt.Appendf(nil, sealHeader, "state", stateVersion, stateChecksum(stateVersion, body)), body...))
		if err != nil {
			return
		}
		queue := new(device.Queue)
		d, err := ftl.New(queue, p.Drive, nil)
		check(t, err)
		into, _ := private.Of(d).Map()
		copy(into, entries)
		load := private.Of(d).Recover
		if clean {
			load = private.Of(d).Restore
		}
		if load(saved.Drive) == nil {
			check(t, d.Check())
			overwrite(t, queue, d)
			check(t, d.Check())
		}
	})
}

// overwrite writes most of a drive. The writes may fail, but must end.
func overwrite(t testing.TB, queue *device.Queue, d *ftl.Drive) {
	for offset := int64(0); offset+8192 <= d.Size(); offset += 12288 {
		done := false
		d.Submit(&device.Request{Op: device.Write, Offset: offset, Length: 8192, Done: func(*device.Request) { done = true }})
		if queue.Run(); !done {
			t.Fatal("a write hangs")
		}
	}
}
