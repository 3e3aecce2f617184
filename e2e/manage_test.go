package e2e

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/units"
	"flashemu/internal/serve/manage"
)

// await waits for a manager's latest step to be ok, and gives it.
func (j *job) await(t *testing.T, what string, ok func(manage.Step) bool) (step manage.Step) {
	t.Helper()
	eventually(t, what, func() bool {
		if !j.running() {
			t.Fatalf("the manager ended before %s\n%s%s", what, &j.stdout, &j.stderr)
		}
		lines := strings.Split(strings.TrimSpace(j.stdout.String()), "\n")
		step = manage.Step{}
		return json.Unmarshal([]byte(lines[len(lines)-1]), &step) == nil && ok(step)
	})
	return step
}

func startManager(t *testing.T, s *server, args ...string) *job {
	t.Helper()
	j := startJob(t, "flashemu", append([]string{"manage", s.Control, "--json"}, args...)...)
	j.await(t, "its first pass", func(manage.Step) bool { return true })
	return j
}

// shortLived describes a variant drive that retires its blocks after about 30 cycles.
func shortLived(size string) []string {
	return []string{"--size", size, "--set", "ftl.capacity=variant", "--set", "cvss.retire_rber=0.2%"}
}

// mountedVariant makes a file system on a new short-lived drive.
func mountedVariant(t *testing.T, fs, size string) (s *server, image, dir string) {
	t.Helper()
	image = filepath.Join(t.TempDir(), "drive.img")
	run(t, "flashemu", append([]string{"create", image}, shortLived(size)...)...)
	s = attached(t, image)
	run(t, "mkfs."+fs, "-q", s.Device)
	return s, image, mountOn(t, s.Device)
}

// unmountManaged waits for a moment between a manager's passes.
func unmountManaged(t *testing.T, dir string) {
	t.Helper()
	eventually(t, "the unmount", func() bool { return try(t, "umount", dir).status == 0 })
}

func availableIn(t *testing.T, dir string) int64 {
	t.Helper()
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		t.Fatal(err)
	}
	return int64(st.Bavail) * st.Bsize
}

// watchForErrors gives a function that syncs dir's file system, and fails the test
// if any of its writes has failed since now.
func watchForErrors(t *testing.T, dir string) (check func()) {
	t.Helper()
	f, err := os.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	return func() {
		t.Helper()
		defer f.Close()
		if err := unix.Syncfs(int(f.Fd())); err != nil {
			t.Fatalf("a write to %s has failed: %v", dir, err)
		}
	}
}

// fillUp writes until the file system itself has no more room. All that it took
// must reach the drive.
func fillUp(t *testing.T, dir string) {
	t.Helper()
	f, err := os.Create(filepath.Join(dir, "filler"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	for block := slices.Repeat([]byte{1}, 1<<20); err == nil; {
		_, err = f.Write(block)
	}
	if unsynced := f.Sync(); !errors.Is(err, unix.ENOSPC) || unsynced != nil {
		t.Fatalf("filling ended with %v, and syncing with %v", err, unsynced)
	}
}

// writeSomeFiles leaves about a fifth of writeRandomFiles.
func writeSomeFiles(t *testing.T, dir string) map[string][sha256.Size]byte {
	t.Helper()
	sums := writeRandomFiles(t, dir)
	for i := range len(sums) {
		if name := fmt.Sprint(i); i%5 != 0 {
			if err := os.Remove(filepath.Join(dir, name)); err != nil {
				t.Fatal(err)
			}
			delete(sums, name)
		}
	}
	return sums
}

func checkFiles(t *testing.T, dir string, sums map[string][sha256.Size]byte) {
	t.Helper()
	for name, sum := range sums {
		if data, err := os.ReadFile(filepath.Join(dir, name)); err != nil || sha256.Sum256(data) != sum {
			t.Errorf("file %s has changed (%v)", name, err)
		}
	}
}

func TestMountedFileSystemsFollowAnAgingDrive(t *testing.T) {
	const keys = 10000
	for _, c := range []struct {
		fs, way, size, keep string
		fsck                []string
	}{
		{"ext4", manage.Reserve, "192MiB", "32MiB", []string{"fsck.ext4", "-fn"}},
		{"ext4", manage.Remap, "192MiB", "32MiB", []string{"fsck.ext4", "-fn"}},
		{"btrfs", manage.Relocate, "512MiB", "64MiB", []string{"btrfs", "check", "--check-data-csum"}},
	} {
		t.Run(c.fs+"-"+c.way, func(t *testing.T) {
			s, image, dir := mountedVariant(t, c.fs, c.size)
			noErrors := watchForErrors(t, dir)
			sums := writeSomeFiles(t, dir)
			bench := func(args ...string) []string {
				return append(args, "--db="+filepath.Join(dir, "db"), fmt.Sprint("--num=", keys), "--value_size=256",
					"--write_buffer_size=500000", "--target_file_size_base=500000", "--use_direct_reads", "--verify_checksum")
			}
			run(t, "db_bench", bench("--benchmarks=fillseq,flush")...)
			run(t, "sync", "--file-system", dir)
			fresh, available := stat(t, s.Control), availableIn(t, dir)

			manager := startManager(t, s, "--way", c.way, "--keep-free", c.keep, "--ahead", "12%")
			db := startJob(t, "db_bench", bench("--benchmarks=readwhilewriting", "--use_existing_db", "--duration=3600",
				"--benchmark_write_rate_limit=2000000", "--cache_size=0")...)
			awaitWork := func() {
				written := stat(t, s.Control).Serving.Write.Bytes
				eventually(t, "db_bench to write", func() bool {
					return !db.running() || stat(t, s.Control).Serving.Write.Bytes > written+units.MiB
				})
			}
			awaitWork()
			if aged := try(t, "flashemu", "age", s.Control, "--until", "worn-out"); aged.status != 0 || !strings.Contains(aged.stderr, "cannot shrink the file system any further") {
				t.Fatalf("aging did not end where the manager did: %+v\n%s%s", aged, &manager.stdout, &manager.stderr)
			}
			// The capacity stays as it is from here on, so that it can be filled.
			run(t, "flashemu", "ctl", s.Control, "retire", "rber", "5%")
			if awaitWork(); !db.running() {
				t.Fatalf("db_bench has ended\n%s%s", &db.stdout, &db.stderr)
			}
			db.end(syscall.SIGKILL)

			worn := stat(t, s.Control)
			lost, taken := fresh.CapacityBytes-worn.CapacityBytes, available-availableIn(t, dir)
			last := manager.await(t, "a step", func(manage.Step) bool { return true })
			t.Logf("capacity fell from %d to %d MiB, and df by %d MiB; remapped %d MiB",
				fresh.CapacityBytes>>20, worn.CapacityBytes>>20, taken>>20, worn.RemappedBytes>>20)
			if lost < fresh.CapacityBytes/4 || taken < lost*9/10 {
				t.Errorf("too little was lost, or df did not follow\n%s%s", &manager.stdout, &manager.stderr)
			}
			if shrinks := c.way != manage.Reserve; shrinks != (last.DriveBytes <= fresh.SizeBytes*3/4) || c.way == manage.Remap != (worn.RemappedBytes > 0) {
				t.Errorf("the last step is %+v, with %d bytes remapped", last, worn.RemappedBytes)
			}
			if got := strings.TrimSpace(run(t, "blockdev", "--getsize64", s.Device)); got != fmt.Sprint(worn.SizeBytes) {
				t.Errorf("the block device has %s bytes, and the drive exports %d", got, worn.SizeBytes)
			}
			fillUp(t, dir)
			noErrors()
			unmountManaged(t, dir)
			s.stop(t)
			eventually(t, "the manager to end with the drive", func() bool { return !manager.running() })
			if status := manager.end(syscall.SIGINT); status != 0 {
				t.Errorf("the manager ended with status %d\n%s", status, &manager.stderr)
			}

			s = attached(t, image)
			run(t, c.fsck[0], append(c.fsck[1:], s.Device)...)
			dir = mountOn(t, s.Device, "-o", "ro")
			checkFiles(t, dir, sums)
			out := run(t, "db_bench", bench("--benchmarks=readseq", "--use_existing_db", "--readonly")...)
			if !regexp.MustCompile(fmt.Sprintf(`readseq .* %d operations`, keys)).MatchString(out) {
				t.Errorf("a scan did not meet %d keys:\n%s", keys, out)
			}
		})
	}
}

func TestAFailedShrinkDegradesTheDriveUntilFilesAreDeleted(t *testing.T) {
	s, _, dir := mountedVariant(t, "ext4", "128MiB")
	// Allocated space fills the file system and not the drive, which so ages past it.
	big := filepath.Join(dir, "big")
	run(t, "fallocate", "--length", fmt.Sprint(availableIn(t, dir)-8*units.MiB), big)
	for cycles := 20; stat(t, s.Control).CapacityBytes > 96*units.MiB; cycles++ {
		run(t, "flashemu", "age", s.Control, "--until", fmt.Sprint("cycles=", cycles))
	}
	if o := try(t, "flashemu", "manage", s.Control, "--once"); o.status != 1 || !strings.Contains(o.stderr, "delete files") {
		t.Errorf("a shrink that cannot fit gave %+v", o)
	}
	if got := stat(t, s.Control); got.State != "degraded" || !got.Variant.ShrinkFailed {
		t.Errorf("the drive is %s: %+v", got.State, got.Variant)
	}
	manager := startManager(t, s)
	run(t, "rm", big)
	run(t, "sync", "--file-system", dir)
	step := manager.await(t, "a recovery", func(step manage.Step) bool { return step.Failure == "" })
	if step.State != "healthy" || step.LimitBytes > step.CapacityBytes {
		t.Errorf("after deleting: %+v", step)
	}

	unmountManaged(t, dir)
	manager.await(t, "it misses the mount", func(step manage.Step) bool { return step.Mount == "" })
	dir = mountOn(t, s.Device)
	if again := manager.await(t, "it finds the mount", func(step manage.Step) bool { return step.Mount == dir }); again.ShrunkBytes != 0 || again.BalloonBytes < step.BalloonBytes {
		t.Errorf("after mounting again: %+v", again)
	}
}

func TestManagerFindsItsBalloonAndMendsALostOne(t *testing.T) {
	s, _, dir := mountedVariant(t, "ext4", "128MiB")
	once := func(args ...string) manage.Step {
		t.Helper()
		return runJSON[manage.Step](t, "flashemu", append([]string{"manage", s.Control}, args...)...)
	}
	// With blocks of 1 KiB, the ends of the balloon's extents free nothing.
	justBelow := func(bytes, mib int64) bool { return bytes <= mib*units.MiB && bytes > (mib-1)*units.MiB }
	balloon := filepath.Join(dir, manage.BalloonName)
	if step := once("--once"); step.Way != manage.Reserve || step.Mount != dir || step.LimitBytes != 128*units.MiB {
		t.Errorf("on a new drive: %+v", step)
	}
	if _, err := os.Lstat(balloon); err == nil {
		t.Error("a new drive got a balloon")
	}

	// What a deleted file leaves on the drive must go with the balloon.
	fillUp(t, dir)
	run(t, "rm", filepath.Join(dir, "filler"))
	run(t, "sync", "--file-system", dir)
	if step, inUse := once(dir, "--size", "80MiB"), stat(t, s.Control).Variant.InUseBytes; !justBelow(step.LimitBytes, 80) || step.ShrunkBytes != 128*units.MiB-step.LimitBytes || inUse > 80*units.MiB {
		t.Errorf("%+v, with %d bytes in use", step, inUse)
	}
	if os.Remove(balloon) == nil || os.Truncate(balloon, 0) == nil {
		t.Error("the balloon is not protected")
	}
	remapped := once("--size", "64MiB", "--way", "remap")
	if !justBelow(remapped.LimitBytes, 64) || remapped.BalloonBytes-remapped.FragmentBytes != 128*units.MiB-remapped.LimitBytes || remapped.DriveBytes > 80*units.MiB {
		t.Errorf("going on by remap: %+v", remapped)
	}

	run(t, "chattr", "-i", balloon)
	run(t, "rm", balloon)
	run(t, "sync", "--file-system", dir)
	if step := once("--once"); step.Way != manage.Remap || step.BalloonBytes < 128*units.MiB-remapped.DriveBytes {
		t.Errorf("after the balloon was lost: %+v", step)
	}
	fillUp(t, dir)
	run(t, "umount", dir)
	run(t, "fsck.ext4", "-fn", s.Device)
}

func TestXFSShrinksByReserveAndRemap(t *testing.T) {
	s, _, dir := mountedVariant(t, "xfs", "320MiB")
	noErrors := watchForErrors(t, dir)
	sums := writeSomeFiles(t, dir)
	run(t, "sync", "--file-system", dir)
	run(t, "flashemu", "manage", s.Control, "--size", "256MiB")
	step := runJSON[manage.Step](t, "flashemu", "manage", s.Control, "--size", "160MiB", "--way", "remap")
	if step.LimitBytes != 160*units.MiB || step.DriveBytes > 176*units.MiB || step.RemappedBytes == 0 {
		t.Errorf("%+v", step)
	}
	fillUp(t, dir)
	noErrors()
	run(t, "umount", dir)
	run(t, "xfs_repair", "-n", s.Device)
	checkFiles(t, mountOn(t, s.Device, "-o", "ro"), sums)
}

func TestManagerRefusesWhatIsNotItsOwn(t *testing.T) {
	refused := func(s *server, status int, text string, args ...string) {
		t.Helper()
		if o := try(t, "flashemu", append([]string{"manage", s.Control, "--once"}, args...)...); o.status != status || !strings.Contains(o.stderr, text) {
			t.Errorf("manage %v gave %+v; want status %d and %q", args, o, status, text)
		}
	}
	refused(serve(t, "--size", "64MiB"), 2, "ftl.capacity=variant")
	refused(serve(t, shortLived("64MiB")...), 2, "--attach")

	s, _, dir := mountedVariant(t, "ext4", "64MiB")
	elsewhere := t.TempDir()
	refused(s, 2, "is not a mount point of this drive", elsewhere)
	refused(s, 2, "is not a mount point of this drive", filepath.Join(dir, "lost+found"))
	refused(s, 2, "does not apply to ext4", "--way", "relocate")
	refused(s, 2, "can only shrink", "--size", "1GiB")
	refused(s, 1, "holds too much", "--size", "1MiB", "--way", "remap")
	if got := stat(t, s.Control); got.Volume != nil || got.State != "healthy" {
		t.Errorf("a refusal changed the drive: %+v", got)
	}

	balloon, theirs := filepath.Join(dir, manage.BalloonName), filepath.Join(elsewhere, "theirs")
	run(t, "sh", "-c", `echo kept >"$0"`, theirs)
	for _, put := range [][]string{{"ln", "-s", theirs}, {"cp", theirs}, {"mkfifo"}, {"mkdir"}} {
		run(t, put[0], append(put[1:], balloon)...)
		refused(s, 2, "is left alone", "--size", "48MiB")
		if len(put) > 1 && run(t, "cat", balloon) != "kept\n" {
			t.Errorf("the file from %v has changed", put)
		}
		run(t, "rm", "-r", balloon)
	}

	func() {
		run(t, "mount", "-t", "tmpfs", "cover", dir)
		defer run(t, "umount", dir)
		refused(s, 2, "hidden by another mount", "--size", "48MiB")
	}()
	run(t, "mount", "-o", "remount,ro", dir)
	refused(s, 1, "read-only", "--size", "48MiB")

	manager := startManager(t, s)
	refused(s, 1, "has a manager already")
	if status := manager.end(syscall.SIGINT); status != 0 {
		t.Errorf("Ctrl-C ended the manager with status %d\n%s", status, &manager.stderr)
	}
	run(t, "umount", dir)
	eventually(t, "the drive to take a new manager", func() bool {
		return strings.Contains(try(t, "flashemu", "manage", s.Control).stderr, "no file system is mounted")
	})
}
