package e2e

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// testVersion marks the package that these tests install.
const testVersion = "0.0.0~e2e"

func buildPackages(t *testing.T, umask string) string {
	t.Helper()
	out := t.TempDir()
	run(t, "env", "VERSION="+testVersion, "SOURCE_DATE_EPOCH=1700000000",
		"sh", "-c", `umask $1 && exec ../scripts/package -o "$2" "$(go env GOHOSTARCH)"`, "sh", umask, out)
	return out
}

func onlyFile(t *testing.T, pattern string) string {
	t.Helper()
	files, _ := filepath.Glob(pattern)
	if len(files) != 1 {
		t.Fatalf("%s matches %q", pattern, files)
	}
	return files[0]
}

// useInstalled serves a drive to fio and flashgauge with the programs in bin.
func useInstalled(t *testing.T, bin string) {
	t.Helper()
	t.Chdir(t.TempDir())
	t.Setenv("PATH", bin+":/usr/bin:/bin")
	if found, _ := exec.LookPath("flashemu"); filepath.Dir(found) != bin {
		t.Fatalf("flashemu is %q, and not in %s", found, bin)
	}
	s := serve(t, "--size", "128MiB")
	run(t, "fio", "--name=check", "--ioengine=nbd", "--uri="+s.URI, "--rw=randwrite", "--bs=4k", "--iodepth=8", "--size=2M", "--verify=crc32c")
	if got := stat(t, s.Control); got.HostBytesWritten != 2<<20 || got.HostBytesRead != 2<<20 {
		t.Errorf("fio wrote %d bytes and read %d", got.HostBytesWritten, got.HostBytesRead)
	}
	run(t, "flashgauge", "breakeven")
	s.stop(t)
}

func TestInstallFromGit(t *testing.T) {
	dir := t.TempDir()
	checkout, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	// Under sudo the checkout is another user's.
	t.Setenv("GIT_CONFIG_GLOBAL", filepath.Join(dir, "gitconfig"))
	run(t, "git", "config", "--global", "safe.directory", "*")
	run(t, "git", "clone", "--depth=1", "file://"+checkout, dir+"/clone")
	run(t, "env", "CGO_ENABLED=0", "GOBIN="+dir+"/bin", "go", "install", "-C", dir+"/clone", "-trimpath", "./cmd/...")
	run(t, "rm", "-r", dir+"/clone")
	useInstalled(t, dir+"/bin")
}

func TestPackages(t *testing.T) {
	out := buildPackages(t, "022")
	run(t, "env", "-C", out, "sha256sum", "--check", "SHA256SUMS")
	t.Run("reproducible", func(t *testing.T) {
		run(t, "diff", out+"/SHA256SUMS", buildPackages(t, "077")+"/SHA256SUMS")
	})
	t.Run("tarball", func(t *testing.T) {
		prefix := t.TempDir()
		run(t, "tar", "-xf", onlyFile(t, out+"/*.tar.gz"), "-C", prefix, "--strip-components=1")
		// With nothing else in its root folder, only a static program can start.
		run(t, "chroot", prefix, "/bin/flashemu", "profiles")
		useInstalled(t, prefix+"/bin")
	})

	installDeb(t, onlyFile(t, out+"/*.deb"))
	t.Run("deb", func(t *testing.T) {
		useInstalled(t, "/usr/bin")
		for _, program := range []string{"flashemu", "flashgauge"} {
			if got := run(t, program, "--version"); !strings.Contains(got, testVersion) {
				t.Errorf("%s --version says %q", program, got)
			}
		}
		if got := run(t, "sh", "-c", "zcat /usr/share/man/man1/flashgauge-measure.1.gz | groff -man -Tutf8 -P-cbou"); !strings.Contains(got, "--iodepth") {
			t.Errorf("the man page is\n%s", got)
		}
		const tab = `. /usr/share/bash-completion/bash_completion; . /usr/share/bash-completion/completions/flashemu
			COMP_WORDS=(flashemu serve --profile ql) COMP_CWORD=3 COMP_LINE='flashemu serve --profile ql' COMP_POINT=27
			__start_flashemu; echo "${COMPREPLY[@]}"`
		if got := run(t, "bash", "-c", tab); got != "qlc\n" {
			t.Errorf("bash completes ql to %q", got)
		}
	})
	t.Run("unit", func(t *testing.T) {
		if o := try(t, "systemd-analyze", "verify", "--man=no", "flashemu@one.service"); o.status != 0 || strings.Contains(o.stderr, "flashemu") {
			t.Errorf("%+v", o)
		}
	})
}

func installDeb(t *testing.T, deb string) {
	t.Helper()
	// The test's own package may be left from a run that was killed.
	if o := try(t, "dpkg-query", "-W", "-f", "${Version}", "flashemu"); o.stdout != "" && o.stdout != testVersion {
		t.Fatalf("flashemu %s is installed, and this test would remove it; run 'dpkg -r flashemu' first", o.stdout)
	}
	t.Cleanup(func() {
		run(t, "dpkg", "--purge", "flashemu")
		if _, err := os.Stat("/usr/bin/flashemu"); err == nil {
			t.Error("removing the package left /usr/bin/flashemu")
		}
	})
	run(t, "dpkg", "--install", deb)
}

// The test plays systemd's part, since it may not be running.
func TestTheServiceSaysReadyAndSavesWhenStopped(t *testing.T) {
	unit, err := os.ReadFile("../packaging/flashemu@.service")
	if err != nil {
		t.Fatal(err)
	}
	line := func(key string) string {
		_, rest, _ := strings.Cut(string(unit), "\n"+key+"=")
		value, _, _ := strings.Cut(rest, "\n")
		return value
	}
	dir := shortDir(t)
	notices, err := net.ListenPacket("unixgram", dir+"/notify")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = notices.Close() }()
	t.Setenv("NOTIFY_SOCKET", dir+"/notify")
	image := dir + "/image"
	run(t, "flashemu", "create", image, "--size", "128MiB")

	start := strings.NewReplacer("/var/lib/flashemu/%i", image, "/run/flashemu/%i", dir, "$OPTIONS", "").Replace(line("ExecStart"))
	s := serve(t, strings.Fields(start)[2:]...)
	notice := make([]byte, 100)
	_ = notices.SetDeadline(time.Now().Add(patience))
	if n, _, err := notices.ReadFrom(notice); err != nil || string(notice[:n]) != "READY=1" {
		t.Fatalf("the notice is %q: %v", notice[:n], err)
	}
	mustIO(t, "nbd+unix:///?socket="+dir+"/nbd", "write 0 1M")

	t.Setenv("MAINPID", strconv.Itoa(s.cmd.Process.Pid))
	try(t, "sh", "-c", strings.ReplaceAll(strings.TrimPrefix(line("ExecStop"), "-"), "$$", "$"))
	s.wait(t)
	if _, err := os.Stat(image + "/clean"); err != nil || !s.cmd.ProcessState.Success() || stat(t, image).HostBytesWritten != 1<<20 {
		t.Errorf("the image was not saved: %v\n%s", err, &s.log)
	}
}
