package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"flashemu/device"
	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/attach"
	"flashemu/internal/serve/pacer"
)

// A witness is a device that notes what the kernel sends it.
type witness struct {
	queue *device.Queue
	data  []byte
	seen  []string
	// Until it has quorum requests, it holds them all.
	quorum int
	held   []*device.Request
}

func (w *witness) Size() int64 { return int64(len(w.data)) }

func (w *witness) Submit(r *device.Request) {
	if err := r.Check(w.Size()); err != nil {
		w.queue.Complete(r, err)
		return
	}
	switch r.Op {
	case device.Read:
		copy(r.Data, w.data[r.Offset:])
	case device.Write:
		copy(w.data[r.Offset:], r.Data)
	case device.Trim, device.WriteZeroes:
		clear(w.data[r.Offset:][:r.Length])
	}
	if len(w.seen) < 1000 {
		w.seen = append(w.seen, fmt.Sprintf("%v %d+%d", r.Op, r.Offset, r.Length))
	}
	if w.held = append(w.held, r); len(w.held) >= w.quorum {
		w.letGo()
	}
}

func (w *witness) letGo() {
	for _, r := range w.held {
		w.queue.Complete(r, nil)
	}
	w.quorum, w.held = 0, w.held[:0]
}

// A witnessed device is a witness behind a loop device, served by the test. Its
// I/O must come from other processes.
type witnessed struct {
	*attach.Attachment
	*witness
	do func(func())
}

const witnessSize = 64 << 20

func attachWitness(t *testing.T, opts attach.Options) witnessed {
	t.Helper()
	w := &witness{queue: new(device.Queue), data: make([]byte, witnessSize)}
	loop, err := pacer.New(w.queue, w, pacer.Options{Off: true})
	if err != nil {
		t.Fatal(err)
	}
	go loop.Run()
	t.Cleanup(loop.Stop)
	opts.Method = attach.Loop
	a, err := attach.Attach(loop, nil, opts)
	if err != nil {
		t.Fatal(err)
	}
	do := func(f func()) { _ = loop.Do(f) } // The loop outlives every use.
	t.Cleanup(func() {
		do(w.letGo)
		if err := a.Detach(context.Background()); err != nil {
			t.Error(errors.Join(err, a.Force(context.Background())))
		}
	})
	return witnessed{a, w, do}
}

// during gives the requests that reach the device while a command runs.
func (w witnessed) during(t *testing.T, name string, args ...string) (seen []string) {
	t.Helper()
	w.do(func() { w.seen = nil })
	run(t, name, args...)
	w.do(func() { seen = slices.Clone(w.seen) })
	return seen
}

func TestLoopPassesOnEveryOperation(t *testing.T) {
	w := attachWitness(t, attach.Options{})
	const readOne = "dd if=$0 of=/dev/null bs=512 skip=3 count=1 iflag=direct"
	for _, c := range [][2]string{
		{readOne, "read 1536+512"},
		{readOne, "read 1536+512"}, // No cache has kept it.
		{"dd if=/dev/zero of=$0 bs=4k seek=2 count=1 oflag=direct", "write 8192+4096"},
		{"dd if=/dev/zero of=$0 bs=4k count=1 oflag=direct conv=fsync", "flush 0+0"},
		{"dd if=/dev/zero of=$0 bs=4k count=1 oflag=direct,dsync", "flush 0+0"},
		{"blkdiscard -f -o 4096 -l 1MiB $0", "trim 4096+1048576"},
		{"blkdiscard -f -z -o 8192 -l 1MiB $0", "write-zeroes 8192+1048576"},
	} {
		if seen := w.during(t, "sh", "-c", c[0], w.Path()); !slices.Contains(seen, c[1]) {
			t.Errorf("%s: the device saw %q, and no %q", c[0], seen, c[1])
		}
	}
	run(t, "fio", "--name=v", "--filename="+w.Path(), "--direct=1", "--ioengine=libaio", "--iodepth=16",
		"--rw=randwrite", "--bsrange=512-4m", "--verify=crc32c", "--verify_state_save=0")
}

func TestLoopPassesOnQueueDepth(t *testing.T) {
	w := attachWitness(t, attach.Options{})
	const depth = 64
	for _, rw := range []string{"read", "write"} {
		most := 0
		w.do(func() { w.quorum = depth })
		giveUp := time.AfterFunc(time.Minute, func() { w.do(func() { most = len(w.held); w.letGo() }) })
		// The gaps keep the kernel from merging requests.
		run(t, "fio", "--name=q", "--filename="+w.Path(), "--direct=1", "--ioengine=libaio", "--rw="+rw+":4k",
			fmt.Sprint("--iodepth=", depth), fmt.Sprint("--number_ios=", depth))
		if !giveUp.Stop() {
			w.do(func() { t.Errorf("%d of %d %ss reached the device together", most, depth, rw) })
		}
	}
}

func TestLoopResizesUnderLoad(t *testing.T) {
	w := attachWitness(t, attach.Options{BlockSize: 4096})
	if got := run(t, "blockdev", "--getss", w.Path()); got != "4096\n" {
		t.Errorf("the block size is %s", got)
	}
	load := exec.Command("fio", "--name=w", "--filename="+w.Path(), "--direct=1", "--ioengine=libaio", "--iodepth=8",
		"--rw=randwrite", "--size=1m", "--time_based", "--runtime=300", "--thread")
	if err := load.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = load.Process.Kill(); _ = load.Wait() }()
	eventually(t, "writes", func() (ok bool) { w.do(func() { ok = len(w.seen) > 500 }); return ok })
	for _, size := range []int64{16 << 20, 8<<20 + 4096, witnessSize} {
		if err := w.Resize(size); err != nil {
			t.Fatal(err)
		}
		if got := run(t, "blockdev", "--getsize64", w.Path()); got != fmt.Sprintln(size) {
			t.Errorf("resized to %d, but the size is %s", size, got)
		}
		run(t, "dd", "if="+w.Path(), "of=/dev/null", "bs=4k", "iflag=direct", fmt.Sprint("skip=", size/4096-1))
	}
	for _, size := range []int64{0, 1<<20 + 512} {
		if w.Resize(size) == nil {
			t.Errorf("resized to %d", size)
		}
	}
}

// mountOn mounts dev on a new folder, until the test ends.
func mountOn(t *testing.T, dev string, options ...string) string {
	t.Helper()
	dir := filepath.Join(shortDir(t), "my mount")
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	run(t, "mount", append(options, dev, dir)...)
	t.Cleanup(func() { try(t, "umount", dir) })
	return dir
}

func TestBlockdevFindsUses(t *testing.T) {
	w := attachWitness(t, attach.Options{})
	disk, part := w.Path(), w.Path()+"p1"
	d, err := blockdev.Find(disk)
	if err != nil {
		t.Fatal(err)
	}
	want := func(text string) {
		t.Helper()
		got := ""
		if err := blockdev.CheckUnclaimed(disk); err != nil {
			got = err.Error()
		}
		if got != text {
			t.Errorf("got %q, want %q", got, text)
		}
	}
	want("")
	run(t, "addpart", disk, "1", "2048", "65536")
	run(t, "mkfs.ext4", "-q", part)
	dir := mountOn(t, part)
	want(part + " is mounted on " + dir)
	if !d.Holds(dir) || d.Holds(binDir) {
		t.Errorf("%s holds %s: %v, and %s: %v", disk, dir, d.Holds(dir), binDir, d.Holds(binDir))
	}

	// hold runs a script that ends in a sleep, and gives what ends it.
	hold := func(name string, args ...string) (pid int, end func()) {
		cmd := exec.Command(name, args...)
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		end = func() { _ = cmd.Process.Kill(); _ = cmd.Wait() }
		t.Cleanup(end)
		eventually(t, "the sleep", func() bool {
			comm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", cmd.Process.Pid))
			return string(comm) == "sleep\n"
		})
		return cmd.Process.Pid, end
	}
	_, end := hold("sh", "-c", `cd "$0" && exec sleep 300`, dir)
	run(t, "umount", "--lazy", dir)
	want(disk + " is held exclusively, by a program or by a mount that is out of sight")
	end()

	pid, end := hold("unshare", "--mount", "sh", "-c", `mount "$0" "$1" && exec sleep 300`, part, dir)
	want(fmt.Sprintf("%s is mounted on %s in the mount namespace of process %d", part, dir, pid))
	end()

	pid, end = hold("sh", "-c", `exec sleep 300 <"$0"`, part)
	if !slices.Contains(d.Openers(), blockdev.Use{Device: part, Kind: blockdev.Open, Where: "sleep", PID: pid}) {
		t.Errorf("openers: %v", d.Openers())
	}
	end()

	upper := strings.TrimSpace(run(t, "losetup", "--find", "--show", part))
	defer run(t, "losetup", "--detach", upper)
	want(part + " is held by " + upper)
	if !d.Holds(upper) {
		t.Errorf("%s does not hold %s", disk, upper)
	}
}
