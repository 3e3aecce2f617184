package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// onEachTransport runs a test against a fresh 256 MiB drive on each.
func onEachTransport(t *testing.T, test func(t *testing.T, s *server)) {
	for name, args := range map[string][]string{
		"unix": {"--socket", filepath.Join(shortDir(t), "a b+c&d%")},
		"tcp":  {"--listen", "127.0.0.1:0"},
	} {
		t.Run(name, func(t *testing.T) {
			s := serve(t, append(args, "--size", "256MiB")...)
			test(t, s)
			s.stop(t)
			if strings.Contains(s.log.String(), "NBD client") {
				t.Errorf("a real client was dropped\n%s", &s.log)
			}
		})
	}
}

func TestNBDFioVerifies(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *server) {
		job := []string{"--name=verify", "--ioengine=nbd", "--uri=" + s.URI, "--verify=crc32c", "--verify_state_save=0",
			"--rw=randwrite", "--iodepth=32", "--size=16m", "--numjobs=3", "--offset_increment=16m"}
		run(t, "fio", append(job, "--bsrange=512-256k", "--fsync=50")...)
		run(t, "fio", append(job, "--bs=4m")...)
		run(t, "fio", append(job, "--bs=4m", "--verify_only")...) // The drive outlives its clients.
		if got := stat(t, s.Control); got.HostBytesWritten < 90<<20 || got.HostBytesRead < got.HostBytesWritten || got.Flushes == 0 {
			t.Errorf("the drive saw %+v", got)
		}
	})
}

func TestNBDInfo(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *server) {
		var info struct {
			Protocol   string
			Structured bool
			Exports    []map[string]any
		}
		out := run(t, "nbdinfo", "--list", "--json", s.URI)
		if err := json.Unmarshal([]byte(out), &info); err != nil || info.Protocol != "newstyle-fixed" || !info.Structured || len(info.Exports) != 1 {
			t.Fatalf("%v\n%s", err, out)
		}
		for key, want := range map[string]any{
			"export-size": float64(256 << 20), "is_read_only": false, "is_rotational": false,
			"can_flush": true, "can_fua": true, "can_trim": true, "can_zero": true, "can_multi_conn": true,
			"block_size_minimum": 512.0, "block_size_preferred": 4096.0, "block_size_maximum": float64(64 << 20),
		} {
			if got := info.Exports[0][key]; got != want {
				t.Errorf("%s is %v, want %v", key, got, want)
			}
		}
		run(t, "qemu-io", "-f", "raw", "-d", "unmap", "-c", "write 1M 3M", "-c", "discard 2M 1M", s.URI)
		want := strings.Fields(`0 1048576 3 hole,zero  1048576 1048576 0 data  2097152 1048576 3 hole,zero
			3145728 1048576 0 data  4194304 264241152 3 hole,zero`)
		if got := run(t, "nbdinfo", "--map", s.URI); !slices.Equal(strings.Fields(got), want) {
			t.Errorf("the map is\n%s", got)
		}
	})
}

func TestNBDCopiesComeBackWhole(t *testing.T) {
	dir := t.TempDir()
	source, back := filepath.Join(dir, "source"), filepath.Join(dir, "back")
	random := rand.NewChaCha8([32]byte{})
	fresh := func() {
		data := make([]byte, 12<<20)
		_, _ = random.Read(data)
		clear(data[3<<20 : 7<<20])
		if os.WriteFile(source, data, 0o600) != nil || os.Truncate(source, 256<<20) != nil {
			t.Fatal("cannot write the source")
		}
	}
	onEachTransport(t, func(t *testing.T, s *server) {
		fresh()
		run(t, "nbdcopy", "--connections=4", "--threads=4", "--flush", source, s.URI)
		run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", source, s.URI)
		fresh()
		run(t, "qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw", source, s.URI)
		run(t, "nbdcopy", s.URI, back)
		run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", source, back)
	})
}

func TestNBDQemuIO(t *testing.T) {
	onEachTransport(t, func(t *testing.T, s *server) {
		args := []string{"-f", "raw", "-d", "unmap", s.URI}
		for _, command := range []string{
			"write -P 1 0 1M", "write -f -P 2 4k 4k", "write -z 8k 4k", "write -z -u 12k 4k", "discard 64k 64k", "flush",
			"write -P 3 100 7", // QEMU makes whole sectors of it.
			"read -P 1 0 100", "read -P 3 100 7", "read -P 1 107 3989", "read -P 2 4k 4k", "read -P 0 8k 8k",
			"read -P 1 16k 48k", "read -P 0 64k 64k", "read -P 1 128k 896k",
		} {
			args = append(args, "-c", command)
		}
		run(t, "qemu-io", args...)
	})
}

func nbdsh(t *testing.T, s *server, script string) {
	t.Helper()
	run(t, "nbdsh", "-c", "uri = '"+s.URI+"'", "-c", script)
}

func TestNBDShell(t *testing.T) {
	s := serve(t, "--size", "8GiB", "--timing", "off")
	nbdsh(t, s, `
import os
def fails(errno, call, *args):
    try:
        call(*args)
    except nbd.Error as e:
        assert e.errno == errno, e
    else:
        assert False, (call, errno)

h.set_strict_mode(0)
h.connect_uri(uri)
size, data = h.get_size(), os.urandom(64 << 20)
h.pwrite(data, 512, nbd.CMD_FLAG_FUA)
assert h.pread(len(data), 512) == data
fails("EINVAL", h.pread, 100, 0)
fails("EINVAL", h.pwrite, b"x" * 512, 1)
fails("EINVAL", h.pread, 512, size)
fails("ENOSPC", h.pwrite, b"x" * 1024, size - 512)
fails("ENOSPC", h.zero, 512, size)
fails("EINVAL", h.cache, 512, 0)

# A client from before NBD_OPT_GO and structured replies.
old = nbd.NBD()
old.set_handshake_flags(0)
old.connect_uri(uri)
assert old.get_protocol() == "newstyle" and old.pread(4096, 512) == data[:4096]

h.trim(2**32 - 512, 0)
assert old.pread(4096, 512) == bytes(4096)
h.shutdown()
`)
}

// The signal comes while a slow write is in flight.
func TestNBDSignalsDrainAndSave(t *testing.T) {
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(sig.String(), func(t *testing.T) {
			image := filepath.Join(shortDir(t), "drive")
			run(t, "flashemu", "create", image, "--size", "256MiB")
			s := serve(t, image, "--slowdown", "500")
			nbdsh(t, s, fmt.Sprintf(`
import os
h.connect_uri(uri)
write = h.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"Z" * 65536)), 0, flags=nbd.CMD_FLAG_FUA)
h.set_strict_mode(0)
try:
    h.pread(1, 0)  # Its refusal shows that the server has taken the write.
except nbd.Error:
    pass
os.kill(%d, %d)
while not h.aio_command_completed(write):
    h.poll(-1)
`, s.cmd.Process.Pid, sig))
			if s.wait(t); !s.cmd.ProcessState.Success() {
				t.Fatalf("serve ended with %v\n%s", s.cmd.ProcessState, &s.log)
			}
			if got := stat(t, image).HostBytesWritten; got != 65536 {
				t.Errorf("the image counts %d bytes written", got)
			}
			run(t, "qemu-io", "-f", "raw", "-c", "read -P 0x5a 0 64k", serve(t, image).URI)
		})
	}
}

// Each connection fills its own 1 MiB, so any that left it behind would show.
func TestNBDSoakKeepsResidentMemoryFlat(t *testing.T) {
	s := serve(t, "--size", "256MiB", "--timing", "off")
	nbdsh(t, s, fmt.Sprintf(`
import os
def resident_mib():
    return int(open("/proc/%d/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") >> 20
def connect():
    c = nbd.NBD()
    c.connect_uri(uri)
    return c
def come_and_go():
    clients = [connect() for _ in range(48)]
    for c in clients:
        c.pread(1 << 20, 0)
    peak = resident_mib()
    for c in clients:
        c.shutdown()
    return peak

stalled, unread = [connect() for _ in range(16)], nbd.Buffer(1 << 20)
for c in stalled * 4:
    c.aio_pread(unread, 0)
peaks = [come_and_go() for _ in range(6)]
assert peaks[-1] < peaks[0] + 100, peaks
`, s.cmd.Process.Pid))
	s.stop(t)
}
