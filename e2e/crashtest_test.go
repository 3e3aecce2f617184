package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/result"
)

const crashExamples = "../examples/crashtest/"

// crashtest also checks that the exit status says whether a state failed.
func crashtest(t *testing.T, args ...string) (r result.Crashtest) {
	t.Helper()
	o := try(t, "flashemu", append([]string{"crashtest", "--json", "--keep", t.TempDir()}, args...)...)
	if err := json.Unmarshal([]byte(o.stdout), &r); err != nil || o.status != min(1, len(r.Failures)) {
		t.Fatalf("exit status %d\n%s%s", o.status, o.stdout, o.stderr)
	}
	return r
}

func wantPass(t *testing.T, r result.Crashtest, states int) {
	t.Helper()
	if len(r.Failures) > 0 || r.States < states || len(r.Warnings) > 0 {
		t.Errorf("want %d sound states, got %+v", states, r)
	}
}

// wantCaught also repeats the failure, by the command that was printed.
func wantCaught(t *testing.T, r result.Crashtest) result.CrashFailure {
	t.Helper()
	if len(r.Failures) != 1 || r.Failures[0].Whole {
		t.Fatalf("want one failure that a power cut causes, got %+v", r)
	}
	f := r.Failures[0]
	if o := try(t, "sh", "-c", f.Repeat); o.status != 1 || !strings.Contains(o.stdout, f.Reason) {
		t.Errorf("%s: exit status %d\n%s%s", f.Repeat, o.status, o.stdout, o.stderr)
	}
	return f
}

func TestCrashtestOfARename(t *testing.T) {
	save := func(program string, more ...string) result.Crashtest {
		return crashtest(t, append(more, "--fs=ext4", "--states=25",
			"--run=python3 "+crashExamples+program+" $FLASHEMU_MOUNT", "--check="+crashExamples+"check.sh")...)
	}
	if f := wantCaught(t, save("save.py")); !strings.Contains(f.Output, "is lost") {
		t.Errorf("%+v", f)
	}
	wantPass(t, save("save_fixed.py", "--fsck"), 25)
	if f := wantCaught(t, save("save_fixed.py", "--mount-options=nobarrier")); f.LostWrites == 0 || f.LostWrites > 3 {
		t.Errorf("with no barriers the failure did not shrink to a few lost writes: %+v", f)
	}
	wantPass(t, save("save_fixed.py", "--mount-options=nobarrier", "--set=buffer.power_loss_protection=true"), 5)
}

func TestCrashtestOfSQLite(t *testing.T) {
	insert := func(synchronous string) result.Crashtest {
		return crashtest(t, "--fs=ext4", "--states=25", "--setup=sqlite3 $FLASHEMU_MOUNT/db 'create table t(n)'",
			"--run=for n in 1 2 3 4 5; do sqlite3 $FLASHEMU_MOUNT/db \"pragma synchronous="+synchronous+"; insert into t values($n)\" && echo $n; done",
			`--check=test "$(sqlite3 $FLASHEMU_MOUNT/db "pragma integrity_check; select count(*) >= $(wc -l) from t" | xargs)" = 'ok 1'`)
	}
	wantCaught(t, insert("OFF"))
	// FULL does not sync the folder after it deletes the journal, so a commit can roll back.
	wantPass(t, insert("EXTRA"), 25)
}

func TestCrashtestOfRocksDB(t *testing.T) {
	fill := func(sync bool) result.Crashtest {
		bench := fmt.Sprint("db_bench --benchmarks=fillseq --num=100 --value_size=1000 --write_buffer_size=65536 --compression_type=none --sync=", sync)
		return crashtest(t, "--fs=ext4", "--states=20",
			"--run=for db in a b; do "+bench+" --db=$FLASHEMU_MOUNT/$db >&2 && echo $db; done",
			`--check=while read db; do test $(ldb --db=$FLASHEMU_MOUNT/$db scan --hex | wc -l) = 100 || exit 1; done`)
	}
	wantPass(t, fill(true), 20)
	wantCaught(t, fill(false))
}

func TestCrashtestOfEachFileSystem(t *testing.T) {
	for _, fs := range []string{"xfs", "btrfs"} {
		files := "python3 " + crashExamples + "files.py"
		wantPass(t, crashtest(t, "--fs="+fs, "--fsck", "--states=10", "--run="+files+" run $FLASHEMU_MOUNT 20", "--check="+files+" check $FLASHEMU_MOUNT"), 10)
	}
}

func TestCrashtestNeedsNoRootOverNBD(t *testing.T) {
	dir := shortDir(t)
	run(t, "cp", filepath.Join(binDir, "flashemu"), dir)
	run(t, "chmod", "777", dir)
	write := func(flush string) outcome {
		return try(t, "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", "-C", dir, "./flashemu", "crashtest",
			`--run=nbdsh -u $FLASHEMU_URI -c 'h.pwrite(b"x" * 4096, 0); `+flush+`print("saved")'`,
			`--check=! grep -q saved || qemu-io -f raw $FLASHEMU_URI -c 'read -P 120 0 4k'`)
	}
	if o := write(""); o.status != 1 || !strings.Contains(o.stdout, "1 of 1 unflushed writes") {
		t.Errorf("with no flush: %+v", o)
	}
	if o := write("h.flush(); "); o.status != 0 {
		t.Errorf("with a flush: %+v", o)
	}
}

func TestCrashtestEndsACheckThatHangs(t *testing.T) {
	r := crashtest(t, "--run=true", "--check=sleep 600", "--timeout=500ms")
	if len(r.Failures) != 1 || !r.Failures[0].Whole || !strings.Contains(r.Failures[0].Reason, "--timeout") {
		t.Errorf("%+v", r)
	}
}

func TestInterruptedCrashtestLeavesNoMountOrDevice(t *testing.T) {
	for _, during := range []string{"--run", "--check"} {
		note := filepath.Join(t.TempDir(), "note")
		other := map[string]string{"--run": "--check", "--check": "--run"}[during]
		cmd := exec.Command("flashemu", "crashtest", "--fs=ext4", other+"=true",
			during+"=cd $FLASHEMU_MOUNT && echo $FLASHEMU_DEVICE $FLASHEMU_MOUNT >"+note+" && sleep 600")
		wantNil(t, cmd.Start())
		t.Cleanup(func() { _, _ = cmd.Process.Signal(syscall.SIGTERM), cmd.Wait() }) // It has ended, unless the test failed.
		var words []string
		eventually(t, "the command to start", func() bool {
			text, _ := os.ReadFile(note)
			words = strings.Fields(string(text))
			return len(words) == 2
		})
		wantNil(t, cmd.Process.Signal(syscall.SIGINT))
		if cmd.Wait() == nil {
			t.Errorf("an interrupt during %s gave exit status 0", during)
		}
		if _, err := os.Stat(filepath.Dir(words[1])); err == nil {
			t.Errorf("an interrupt during %s left %s", during, words[1])
		}
		if d, err := blockdev.Find(words[0]); err == nil && strings.HasPrefix(d.Attribute("loop/backing_file"), fmt.Sprintf("/flashemu:v1:%d:", cmd.Process.Pid)) {
			t.Errorf("an interrupt during %s left %s", during, words[0])
		}
	}
}

func TestCrashtestTakesMarksThatGoToDevStdout(t *testing.T) {
	wantPass(t, crashtest(t, "--states=8",
		`--run=for n in 1 2 3; do qemu-io -f raw $FLASHEMU_URI -c "write -P $n ${n}M 512" >&2; echo $n >/dev/stdout; done`,
		`--check=while read n; do qemu-io -f raw $FLASHEMU_URI -c "read -P $n ${n}M 512" || exit 1; done`), 4)
}

func TestCrashtestWarnsOfAPassThatShowsNothing(t *testing.T) {
	const write = "--run=qemu-io -f raw $FLASHEMU_URI -c 'write 0 512' >&2; true"
	worn := filepath.Join(t.TempDir(), "image")
	run(t, "flashemu", "create", worn, "--size=32MiB", "--set=wear.initial_cycles=1000")
	run(t, "flashemu", "age", worn, "--until=worn-out")
	for want, args := range map[string][]string{
		"wrote nothing": {"--fs=ext4", "--size=64MiB", "--run=true"}, "read nothing": {write}, "refused writes": {worn, write},
	} {
		if r := crashtest(t, append(args, "--states=2", "--check=true")...); !strings.Contains(fmt.Sprint(r.Warnings), want) {
			t.Errorf("want a warning with %q, got %+v", want, r)
		}
	}
}

func TestCrashtestDoesNotFormatAnImageThatFailsToMount(t *testing.T) {
	raw, image := filepath.Join(t.TempDir(), "raw"), filepath.Join(t.TempDir(), "image")
	run(t, "mkfs.ext4", "-q", "-b", "1024", "-d", crashExamples, raw, "32M")
	run(t, "flashemu", "import", raw, image)
	args := []string{image, "--fs=ext4", "--states=2", "--run=touch $FLASHEMU_MOUNT/new", "--check=test -f $FLASHEMU_MOUNT/save.py"}
	if o := try(t, "flashemu", append([]string{"crashtest", "--keep", t.TempDir()}, args...)...); o.status != 2 || !strings.Contains(o.stderr, "--block-size 512") {
		t.Errorf("%+v", o)
	}
	wantPass(t, crashtest(t, append(args, "--block-size=512")...), 2)
}

func TestCrashtestKeepsAnImageOfTheDrivesSize(t *testing.T) {
	r := crashtest(t, "--profile=sata", "--size=4MiB", "--run=true", "--check=false")
	if got := stat(t, r.Failures[0].Image).SizeBytes; got != 4<<20 {
		t.Errorf("the image has %d bytes", got)
	}
}

func TestCrashtestBlamesNoStateForAFullTemporaryFolder(t *testing.T) {
	small := mountOn(t, "tmpfs", "-t", "tmpfs", "-o", "size=1M")
	o := try(t, "env", "TMPDIR="+small, "flashemu", "crashtest", "--keep", t.TempDir(), "--run=true", "--check=qemu-io -f raw $FLASHEMU_URI -c 'write 0 2M'")
	if o.status == 0 || o.stdout != "" || !strings.Contains(o.stderr, "make room in "+small) {
		t.Errorf("%+v", o)
	}
}
