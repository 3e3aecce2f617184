package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"flashemu/internal/emu/control"
)

func TestAPowerCutUnderAFileSystem(t *testing.T) {
	s := attached(t, "--size=256MiB", "--power-loss")
	run(t, "mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", s.Device)
	// With commit=600 the journal flushes only when it is asked to.
	dir := mountOn(t, s.Device, "-o", "commit=600")
	file := filepath.Join(dir, "file")
	run(t, "sh", "-c", `yes synced | head -c 64K >"$0" && sync -f "$0"`, file)
	want := run(t, "cat", file)
	run(t, "dd", "if=/dev/zero", "of="+file, "bs=64k", "count=1", "oflag=direct", "conv=notrunc")

	run(t, "flashemu", "ctl", s.Control, "power-cut")
	if readsFirstBlock(t, s.Device) {
		t.Error("the drive reads with no power")
	}
	run(t, "umount", dir)
	run(t, "flashemu", "ctl", s.Control, "power-on")
	dir = mountOn(t, s.Device)
	if got, err := os.ReadFile(filepath.Join(dir, "file")); err != nil || string(got) != want {
		t.Errorf("the file lacks what was synced, or has the unflushed write: %v", err)
	}
	run(t, "umount", dir)
	run(t, "e2fsck", "-fn", s.Device)
	if got := stat(t, s.Control).UnsafeShutdowns; got != 1 {
		t.Errorf("%d unsafe shutdowns", got)
	}
}

// overwrite writes all of a ledger's range, and leaves it in doubt.
func overwrite(c *client, l *ledger) error {
	const each = 64 << 10
	var requests []nbdRequest
	for at := int64(0); at < int64(len(l.held))*sector; at += each {
		requests = append(requests, l.prepare(nbdRequest{command: nbdWrite, offset: l.start + at, length: each}))
	}
	return c.exchange(requests, nil)
}

func TestAFlushOnOneConnectionCoversAnother(t *testing.T) {
	s := serve(t, "--size=64MiB", "--power-loss")
	writer, l := connect(t, s), newLedger(0, 1<<20, seeded())
	wantNil(t, errors.Join(overwrite(writer, l), sendFlush(connect(t, s))))
	flushed := slices.Clone(l.maybe)
	wantNil(t, overwrite(writer, l))
	run(t, "flashemu", "ctl", s.Control, "power-cut")
	if err := l.verify(writer); !errors.Is(err, nbdError(syscall.EIO)) {
		t.Errorf("a read with no power: %v", err)
	}
	run(t, "flashemu", "ctl", s.Control, "power-on")
	l.held, l.maybe = flushed, slices.Clone(flushed)
	wantNil(t, l.verify(writer))
}

// Each sector then holds what was flushed or what came after, and parity fits.
func TestAKillDuringAPowerCut(t *testing.T) {
	for name, create := range map[string]func(*testing.T) string{
		"drive": driveImage(), "elastic": driveImage("ftl.capacity=variant"), "memory": driveImage("memory.cache_size=1MiB"),
		"array": func(t *testing.T) string { return arrayImage(t, 5) },
	} {
		t.Run(name, func(t *testing.T) {
			c := &crashTest{T: t, image: create(t), random: seeded(), ledger: newLedger(0, crashArea, seeded())}
			for range 5 {
				c.server = serve(t, c.image, "--power-loss", "--timing=off")
				conn := connect(t, c.server)
				if c.must(c.ledger.verify(conn)); name == "array" {
					c.verifyParity(conn)
				}
				c.must(errors.Join(sendFlush(conn), overwrite(conn, c.ledger)))
				ended := make(chan struct{})
				go func() {
					defer close(ended)
					_, _ = control.PowerCut.Call(t.Context(), c.server.Control, control.PowerCutArgs{}) // The kill may cut it short.
				}()
				time.Sleep(c.moment(15 * time.Millisecond))
				c.server.kill(t)
				<-ended
			}
		})
	}
}
