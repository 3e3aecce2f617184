package flashemu_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"flashemu"
)

const size = 128 << 20

func start(t *testing.T, settings ...string) *flashemu.Drive {
	t.Helper()
	d, err := flashemu.Start(flashemu.Config{Size: size, Set: settings})
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAnyBytesReadBackFromManyGoroutines(t *testing.T) {
	d := start(t)
	const part = 3<<20 + 77 // Neighbours share a sector.
	want := make([]byte, 3*part)
	var writers sync.WaitGroup
	for i := range 3 {
		writers.Go(func() {
			source := rand.NewChaCha8([32]byte{byte(i)})
			random := rand.New(source)
			for _, n := range []int{part, 0, 1, 511, 512, 513, 5000, 1<<20 + 1} {
				at := i*part + random.IntN(part-n+1)
				_, _ = source.Read(want[at:][:n])
				if got, err := d.WriteAt(want[at:][:n], int64(at)); got != n || err != nil {
					t.Errorf("wrote %d of %d bytes: %v", got, n, err)
				}
			}
		})
	}
	writers.Wait()
	got, err := io.ReadAll(io.NewSectionReader(d, 3, int64(len(want)-3)))
	if must(t, err); !bytes.Equal(got, want[3:]) {
		t.Error("the drive does not hold what was written")
	}
}

func TestTheEnds(t *testing.T) {
	d, p := start(t), make([]byte, 10)
	for _, c := range []struct {
		call   func([]byte, int64) (int, error)
		offset int64
		n      int
		err    error
	}{
		{d.ReadAt, size - 10, 10, nil}, {d.ReadAt, size - 4, 4, io.EOF}, {d.ReadAt, size + 1, 0, io.EOF}, {d.ReadAt, -1, 0, syscall.EINVAL},
		{d.WriteAt, size - 10, 10, nil}, {d.WriteAt, size - 4, 0, syscall.ENOSPC}, {d.WriteAt, -1, 0, syscall.EINVAL},
	} {
		if n, err := c.call(p, c.offset); n != c.n || !errors.Is(err, c.err) {
			t.Errorf("at %d: %d, %v; want %d, %v", c.offset, n, err, c.n, c.err)
		}
	}
}

func TestAnotherClientSeesContentsAndFaults(t *testing.T) {
	d := start(t)
	_, err := d.WriteAt(bytes.Repeat([]byte{7}, 4096), 0)
	must(t, err)
	read := func() error { return exec.Command("qemu-io", "-f", "raw", "-c", "read -P 7 0 4k", d.URI()).Run() }
	must(t, read())
	must(t, d.Inject("unreadable 0 4k"))
	if read() == nil {
		t.Error("an unreadable block was read")
	}
	must(t, d.ClearFaults())
	must(t, read())
}

func TestAScenarioEndsAHang(t *testing.T) {
	d := start(t)
	must(t, d.Play("0s hang\n20ms write-error 0 4k\n20ms clear hang"))
	if _, err := d.WriteAt(make([]byte, 4096), 0); !errors.Is(err, syscall.EIO) {
		t.Errorf("the write gives %v", err)
	}
	if err := d.Play("1s hang\n2s melt"); err == nil || !strings.Contains(err.Error(), "scenario:2:") {
		t.Errorf("a wrong scenario gives %v", err)
	}
}

func TestCloseEndsAHang(t *testing.T) {
	d, written := start(t), make(chan error)
	must(t, d.Inject("hang"))
	go func() {
		_, err := d.WriteAt(make([]byte, 4096), 0)
		written <- err
	}()
	select {
	case err := <-written:
		t.Fatalf("a write passed the hang, with %v", err)
	case <-time.After(50 * time.Millisecond):
	}
	must(t, d.Close())
	if err := <-written; !errors.Is(err, os.ErrClosed) { // On a busy host it may come after Close.
		must(t, err)
	}
}

func TestWornFlashIsRetried(t *testing.T) {
	d, p := start(t, "wear.initial_cycles=250", "buffer.size=0"), make([]byte, 64<<10)
	_, err := d.WriteAt(p, 0)
	must(t, err)
	must(t, d.Inject("retention 365"))
	_, _ = d.ReadAt(p, 0) // The retries count whether or not they succeed.
	s, err := d.Stats()
	if must(t, err); s.ReadRetries == 0 || s.FlashBytesWritten < 64<<10 || s.HostBytesRead != 64<<10 {
		t.Errorf("%+v", s)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	d := start(t)
	_, wrongKey := flashemu.Start(flashemu.Config{Set: []string{"timing.red=1us"}})
	_, wrongSize := flashemu.Start(flashemu.Config{Size: -1})
	for want, err := range map[string]error{
		"did you mean timing.read": wrongKey, "size": wrongSize,
		"no fault was named": d.Inject(" "), "a fault is one of": d.Inject("melt"), "die": d.Inject("slow-die 9999 2"),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	descriptors := func() int {
		d := start(t)
		_, err := d.WriteAt([]byte{1}, 0)
		must(t, errors.Join(err, d.Close()))
		if _, err := d.Stats(); !errors.Is(err, os.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
		open, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(open)
	}
	if first, second := descriptors(), descriptors(); second > first {
		t.Errorf("open descriptors went from %d to %d", first, second)
	}
}

// Another module cannot import internal packages, so this shows that the example
// needs none.
func TestTheExampleRunsInAnotherModule(t *testing.T) {
	dir := t.TempDir()
	here, err := os.Getwd()
	must(t, err)
	// With our sums, the modules that are already downloaded are enough.
	for _, name := range []string{"example_test.go", "go.sum"} {
		text, err := os.ReadFile(name)
		must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, name), text, 0o666)))
	}
	var out []byte
	for _, args := range [][]string{
		{"mod", "init", "example.test/outside"},
		{"mod", "edit", "-require=flashemu@v0.0.0", "-replace=flashemu=" + here},
		{"test", "-mod=mod", "-vet=off", "-v"},
	} {
		cmd := exec.Command("go", args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
		if out, err = cmd.CombinedOutput(); err != nil {
			t.Fatalf("go %s: %v\n%s", strings.Join(args, " "), err, out)
		}
	}
	if !bytes.Contains(out, []byte("--- PASS: Example")) {
		t.Errorf("the example did not run:\n%s", out)
	}
}
