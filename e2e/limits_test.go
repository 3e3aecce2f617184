package e2e

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
)

// memoryCap is far below what the inputs here would take if they were let in.
const memoryCap = 384 * units.MiB

func crashed(o outcome) bool {
	return o.status < 0 || strings.Contains(o.stderr, "goroutine ") || strings.Contains(o.stderr, "fatal error")
}

func putFile(t *testing.T, path string, data []byte) {
	t.Helper()
	if err := os.WriteFile(path, data, 0o666); err != nil {
		t.Fatal(err)
	}
}

func gzipped(data []byte, times int) []byte {
	for range times {
		var out bytes.Buffer
		w := gzip.NewWriter(&out)
		_, _ = w.Write(data) // A buffer takes everything.
		_ = w.Close()
		data = out.Bytes()
	}
	return data
}

func TestLimitsAreRefusedUnderAMemoryCap(t *testing.T) {
	t.Chdir(t.TempDir())
	const line, deep = "128166372000000000,web,0,Read,0,4096,100\n", 30_000
	for name, text := range map[string]string{
		"many.toml":      "[[member]]\ncount = 1025\n",
		"countless.toml": "[[member]]\ncount = 9000000000000000000\n",
		"heavy.toml":     "[[member]]\nsize = \"48GiB\"\ncount = 4\n",
		"fine.toml":      "chunk = \"4KiB\"\n[[member]]\nsize = \"8TiB\"\ncount = 1024\n",
		"lists.toml":     "size = " + strings.Repeat("[", deep) + strings.Repeat("]", deep),
		"open.toml":      "level = " + strings.Repeat("[", 8*deep),
		"tables.toml":    "size = " + strings.Repeat("{a=", deep/2) + "1" + strings.Repeat("}", deep/2),
		"dots.toml":      strings.Repeat("a.", deep) + "a = 1",
		"long.csv":       line + strings.Repeat("9", 64<<10+1) + "\n",
		"greedy.csv":     line + "128166372000000001,web,0,Read,0,8589934592,100\n",
		// This unpacks to one line of 4 GiB.
		"bomb.gz":  string(gzipped(bytes.Repeat(gzipped(bytes.Repeat([]byte("9"), 1<<20), 1), 4096), 1)),
		"blank.gz": string(gzipped([]byte(line), 1)) + strings.Repeat(string(gzipped(bytes.Repeat([]byte("\n"), 1<<20), 1)), 4096),
		"onion.gz": string(gzipped([]byte(line), 7)),
		// A zstd frame that asks for a window of 1 GiB, and holds one byte.
		"window.zst": "\x28\xb5\x2f\xfd\x00\xa0\x09\x00\x00x",
		"deep.json":  strings.Repeat(`{"a":`, 1<<20),
	} {
		putFile(t, name, []byte(text))
	}
	run(t, "truncate", "--size=257M", "huge.json")
	run(t, "flashemu", "create", "large.img", "--size=200GiB")
	run(t, "flashemu", "create", "heavy.img", "--array=heavy.toml")

	for _, c := range []struct{ command, want string }{
		{"flashemu create new.img --size 17TiB", "the limit is"},
		{"flashemu sim --size 2TiB --set ftl.mapping_unit=512", "the limit is"},
		{"flashemu sim --size 8TiB --set geometry.pages_per_block=1", "superblocks"},
		{"flashemu sim --set geometry.channels=1024 --set geometry.dies_per_channel=1024", "dies"},

		// These are within the limits, and too much for the cap.
		{"flashemu create new.img --size 1TiB", "ulimit -d"},
		{"flashemu serve --size 1TiB", "ulimit -d"},
		{"flashemu sim --size 32GiB --set memory.cache_size=32GiB", "ulimit -d"},
		{"flashemu stat large.img", "ulimit -d"},
		{"flashemu create new.img --array heavy.toml", "the members together"},
		{"flashemu sim --array fine.toml", "the members together"},
		{"flashemu serve heavy.img", "the members together"},

		{"flashemu create new.img --array many.toml", "at most 1024 members"},
		{"flashemu layout --array countless.toml", "at most 1024 members"},
		{"flashemu layout --array /dev/zero", "limit of 256 KiB"},
		{"flashemu layout --array open.toml", "open.toml"},
		{"flashemu sim --profile /dev/zero", "limit of 64 KiB"},
		{"flashemu sim --profile lists.toml", "lists.toml"},
		{"flashemu sim --profile tables.toml", "tables.toml"},
		{"flashemu sim --profile dots.toml", "dots.toml"},

		{"flashemu sim --size 64MiB --trace long.csv", "longer than the limit"},
		{"flashemu sim --size 64MiB --trace greedy.csv", "limit"},
		{"flashemu sim --size 64MiB --trace bomb.gz", "bomb.gz"},
		{"flashemu sim --size 64MiB --trace blank.gz", "blank lines"},
		{"flashemu sim --size 64MiB --trace onion.gz", "limit of 6 times"},
		{"flashemu sim --size 64MiB --trace window.zst", "window"},
		{"flashemu sim --size 64MiB --iodepth 65537", "--iodepth"},
		{"flashemu sweep sim --vary seed=1..1000 --vary iodepth=1..1000 -o new.csv", "limit"},
		{"flashgauge fit huge.json", "limit of 256 MiB"},
		{"flashgauge fit deep.json", "deep.json"},
	} {
		o := try(t, "prlimit", append([]string{fmt.Sprint("--data=", memoryCap)}, strings.Fields(c.command)...)...)
		const longestMessage = 600
		if o.status == 0 || crashed(o) || !strings.Contains(o.stderr, c.want) || len(o.stderr) > longestMessage {
			t.Errorf("%s: want a short refusal with %q, got status %d and %.700s", c.command, c.want, o.status, o.stderr)
		}
	}
	if left := run(t, "find", ".", "-name", "*new*"); left != "" {
		t.Errorf("the refusals left %s", left)
	}
	if o := try(t, "prlimit", fmt.Sprint("--as=", 3*units.GiB), "flashemu", "sim", "--size=4TiB"); crashed(o) || !strings.Contains(o.stderr, "ulimit -v") {
		t.Errorf("under a cap on addresses: %+v", o)
	}
	run(t, "prlimit", fmt.Sprint("--data=", memoryCap), "flashemu", "sim", "--size=16GiB", "--ios=1000")
}

func TestLimitsOfAServerLeaveItServing(t *testing.T) {
	const connections, payload = 256, 64 * units.MiB
	s := serve(t, "--size=4GiB", "--timing=off")
	// The buffers of all connections take 512 MiB of addresses, used or not.
	const room = uint64(memoryCap + 512*units.MiB)
	limit := unix.Rlimit{Cur: room, Max: room}
	if err := unix.Prlimit(s.cmd.Process.Pid, unix.RLIMIT_DATA, &limit, nil); err != nil {
		t.Fatal(err)
	}
	var c *client
	for range connections {
		c = connect(t, s)
	}
	if o := try(t, "qemu-io", "-f", "raw", "-c", "read 0 4k", s.URI); !strings.Contains(o.stderr, "limit of 256 connections") {
		t.Errorf("one more connection gave %+v", o)
	}
	for _, r := range []nbdRequest{
		{command: nbdRead, length: payload + 512},
		{command: nbdRead, length: 4*units.GiB - 512},
		{command: nbdWrite, length: payload + 512, data: make([]byte, payload+512)},
	} {
		if err := c.exchange([]nbdRequest{r}, nil); !errors.Is(err, nbdError(syscall.EINVAL)) {
			t.Fatalf("command %d of %d bytes gave %v\n%s", r.command, r.length, err, &s.log)
		}
	}
	if err := c.exchange([]nbdRequest{{command: nbdRead, length: payload, data: make([]byte, payload)}}, nil); err != nil {
		t.Errorf("the longest read gave %v", err)
	}
	s.stop(t)
}
