package attach

import (
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

func TestOnlyAProvablyEndedOwnerIsDead(t *testing.T) {
	child := exec.Command("sleep", "600")
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = child.Process.Kill() }()
	o := newOwner()
	o.pid = child.Process.Pid
	_, o.started, _ = processState(o.pid)
	check := func(what string, o owner, want bool) {
		t.Helper()
		if o.dead() != want {
			t.Errorf("%s: dead is %v", what, !want)
		}
	}
	check("running", o, false)
	earlier := o
	earlier.started--
	check("number reused", earlier, true)

	_ = child.Process.Signal(unix.SIGSTOP)
	check("stopped", o, false)
	_ = child.Process.Kill()
	for unix.Waitid(unix.P_PID, o.pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil) == unix.EINTR {
	}
	check("zombie", o, true)
	_ = child.Wait()
	check("gone", o, true)

	otherPIDs, otherClock := o, o
	otherPIDs.pidSpace++
	otherClock.timeSpace++
	check("in another PID namespace", otherPIDs, false)
	check("in another time namespace", otherClock, false)
}

func TestForeignNamesDoNotParseAsOwners(t *testing.T) {
	o := newOwner()
	if got, ok := parseOwner(o.String()); !ok || got != o {
		t.Errorf("%v came back as %v", o, got)
	}
	for _, name := range []string{
		"", "flashemu", "flashemu.img", "home/" + o.String(), o.String() + ".img", o.String() + " (deleted)",
		"flashemu:v2:1:1:1:1:1", "flashemu:v1:0:1:1:1:1", "flashemu:v1:-1:1:1:1:1", "flashemu:v1:4294967297:1:1:1:1",
	} {
		if _, ok := parseOwner(name); ok {
			t.Errorf("%q passed for an owner", name)
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add(newOwner().String())
	f.Add("/dev/loop12")
	f.Fuzz(func(t *testing.T, name string) {
		if o, ok := parseOwner(name); ok && o.pid <= 0 {
			t.Errorf("%q gives process %d", name, o.pid)
		}
		if method, index, ok := parseNode(name); ok && (index < 0 || !strings.Contains(name, string(method))) {
			t.Errorf("%q gives %s %d", name, method, index)
		}
	})
}

func TestWrongOptionsAreUsageErrors(t *testing.T) {
	for want, o := range map[string]Options{
		"name an NBD or loop device": {Method: Auto, Device: "/dev/nbd0p1"},
		`"/dev/loop01"`:              {Method: Auto, Device: "/dev/loop01"},
		"use --attach=nbd":           {Method: Loop, Device: "/dev/nbd0"},
		"use 512 or 4096":            {Method: Auto, BlockSize: 1024},
	} {
		if err := o.Check(); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", o, err, want)
		}
	}
}
