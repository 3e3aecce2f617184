package ftl

import (
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// A slowHost is a store that finishes requests at offset 0 only when it is told to.
type slowHost struct {
	device.Store
	later []func()
	held  time.Duration
}

func (*slowHost) Read([]byte, int64) error  { return nil }
func (*slowHost) Write([]byte, int64) error { return nil }
func (*slowHost) Zero(int64, int64) error   { return nil }
func (*slowHost) Serving() bool             { return true }
func (h *slowHost) Soon(f func())           { h.later = append(h.later, f) }
func (h *slowHost) Held(d time.Duration)    { h.held += d }

func (h *slowHost) Begin(r *device.Request, w private.Waiter) (bool, error) {
	if r.Offset == 0 {
		h.Soon(func() { w.HostDone(nil) })
	}
	return r.Offset == 0, nil
}

func TestTheHostHoldsOnlyTheRequestThatWaitsForIt(t *testing.T) {
	var q device.Queue
	host := new(slowHost)
	d, err := New(&q, tlc(256<<20, 0.3), host)
	if err != nil || d.Fill(t.Context()) != nil {
		t.Fatal(err)
	}
	var done []string
	submit := func(name string, op device.Op, offset, length int64) {
		r := &device.Request{Op: op, Offset: offset, Length: length, Done: func(*device.Request) { done = append(done, name) }}
		if op <= device.Write {
			r.Data = make([]byte, length)
		}
		d.Submit(r)
	}
	check := func(want string) {
		t.Helper()
		if q.Run(); strings.Join(done, " ") != want {
			t.Fatalf("%q have completed, want %q", done, want)
		}
		done = nil
	}
	finish := func() (steps int) {
		for ; len(host.later) > 0; steps++ {
			f := host.later[0]
			host.later = host.later[1:]
			f()
		}
		return steps
	}

	submit("cold", device.Read, 0, 4096)
	submit("cached", device.Read, 4096, 4096)
	check("cached")
	q.RunUntil(q.Now().Add(time.Millisecond))
	finish()
	if check("cold"); host.held != time.Millisecond {
		t.Errorf("%v counts as the host's, want 1ms", host.held)
	}

	const half = 128 << 20
	submit("trim", device.Trim, 0, half)
	submit("inside", device.Write, 4096, 4096)
	submit("outside", device.Read, half, 4096)
	check("outside")
	if steps := finish(); steps < half/4096/trimSlice {
		t.Errorf("the map was cleared in %d steps", steps)
	}
	if check("inside trim"); d.Stats().Mapped != d.Size()-half+4096 || d.Check() != nil {
		t.Errorf("%d bytes are mapped: %v", d.Stats().Mapped, d.Check())
	}
}
