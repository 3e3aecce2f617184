package stack

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
)

// A testHost runs a stack under a lock, and has no clients.
type testHost struct {
	sync.Mutex
	stack *Stack
}

func (h *testHost) Do(f func()) error {
	h.Lock()
	defer h.Unlock()
	f()
	return nil
}

func (h *testHost) Await(_ context.Context, start func(done func(error))) error {
	return do(h, func() (err error) {
		start(func(ended error) { err = ended })
		h.stack.Queue.Run()
		return err
	})
}

func (h *testHost) Stat(eraseCounts bool) (stat result.Stat, err error) {
	err = h.Do(func() { stat = h.stack.Stat(eraseCounts) })
	return stat, err
}

func (*testHost) WriteBack() error                                     { return nil }
func (*testHost) EmptyCache() error                                    { return nil }
func (*testHost) PrepareResize(int64) error                            { return nil }
func (*testHost) Resize(int64) error                                   { return nil }
func (*testHost) Replace(_ context.Context, change func() error) error { return change() }

func ask[A, R any](h *testHost, verb control.Verb[A, R], args A) (R, error) {
	verbs := control.Verbs{}
	h.stack.AddVerbs(verbs, h)
	text, _ := json.Marshal(args)
	answer, err := verbs[verb.Name](context.Background(), text, func(float64) {})
	typed, _ := answer.(R)
	return typed, err
}

func smallArray(t *testing.T, member string) Plan {
	t.Helper()
	file := filepath.Join(t.TempDir(), "array.toml")
	if err := os.WriteFile(file, []byte("[[member]]\nprofile = \"sata\"\nsize = \"8MiB\"\ncount = 3\n"+member), 0o666); err != nil {
		t.Fatal(err)
	}
	f, err := arrayfile.Read(file)
	if err != nil {
		t.Fatal(err)
	}
	return Plan{Array: f}
}

func TestInUseFollowsTheVolumesAddresses(t *testing.T) {
	const unit, mib = 4096, 1 << 20
	s, err := New(image.Temporary(image.Scratch), Plan{Drive: profile.Choice{Size: 64 * mib, Set: []string{"ftl.capacity=variant"}}})
	if err == nil {
		defer s.Image.Abandon()
		err = s.Precondition(t.Context(), Fill, func(float64) {}) // What that maps is not in use.
	}
	if err != nil {
		t.Fatal(err)
	}
	h := &testHost{stack: s}
	s.Submit(&device.Request{Op: device.Write, Offset: 60*mib + 63*unit + 512, Length: 66 * unit, Data: make([]byte, 66*unit), Done: func(*device.Request) {}})
	s.Queue.Run()
	want := func(offset, length int64, segments bool, bytes int64) {
		t.Helper()
		args := control.InUseArgs{Ranges: []control.Range{{Offset: offset, Length: length}}, Segments: segments}
		if got, err := ask(h, control.InUse, args); got != bytes || err != nil {
			t.Errorf("%+v: got %d, %v; want %d", args, got, err, bytes)
		}
	}
	want(0, 60*mib, false, 0)
	want(0, 64*mib, false, 67*unit)
	want(60*mib+65*unit, 64*unit, false, 64*unit)
	if _, err = ask(h, control.Elastic, control.None{}); err == nil {
		_, err = ask(h, control.Shrink, control.ShrinkArgs{Size: 32 * mib})
	}
	if err != nil {
		t.Fatal(err)
	}
	want(0, 60*mib, true, 0)
	want(60*mib, 4*mib, false, 67*unit)
	want(60*mib, 4*mib, true, mib)
	for _, r := range []control.Range{{Offset: 63 * mib, Length: 2 * mib}, {Offset: -512, Length: 1024}} {
		if _, err := ask(h, control.InUse, control.InUseArgs{Ranges: []control.Range{r}}); !usage.Is(err) {
			t.Errorf("%+v gave %v", r, err)
		}
	}
}

// A verb that names addresses must never reach a drive beneath another layer.
func TestEachVerbGoesToItsLayer(t *testing.T) {
	one := func(set string) Plan { return Plan{Drive: profile.Choice{Size: 64 << 20, Set: []string{set}}} }
	args := map[string]string{"remap": `{"dst":0,"src":4096,"length":4096}`, "shrink": `{"size":50331648}`, "fail": "0", "rollback": `{"token":"x"}`}
	for name, c := range map[string]struct {
		plan    Plan
		elastic bool
		refused string
	}{
		"drive":   {one("ftl.capacity=variant"), false, "fail replace scrub checkpoint rollback"},
		"elastic": {one("ftl.capacity=variant"), true, "remap fail replace scrub checkpoint rollback"},
		"memory":  {one("memory.cache_size=1MiB"), false, "remap shrink in-use elastic fail replace scrub"},
		"array":   {smallArray(t, ""), false, "remap shrink in-use elastic retire report checkpoint rollback"},
	} {
		s, err := New(image.Temporary(image.Scratch), c.plan)
		if err != nil {
			t.Fatal(err)
		}
		h, verbs := &testHost{stack: s}, control.Verbs{}
		if c.elastic {
			if stat, err := ask(h, control.Elastic, control.None{}); err != nil || stat.Volume == nil {
				t.Fatalf("no elastic volume: %v", err)
			}
		}
		s.AddVerbs(verbs, h)
		var refused []string
		for _, route := range control.Routes {
			if _, err := verbs[route.Name](t.Context(), []byte(args[route.Name]), func(float64) {}); err != nil && err.Error() == route.Refusal {
				refused = append(refused, route.Name)
			}
		}
		if got := strings.Join(refused, " "); got != c.refused {
			t.Errorf("%s refuses %q, want %q", name, got, c.refused)
		}
		s.Image.Abandon()
	}
}
