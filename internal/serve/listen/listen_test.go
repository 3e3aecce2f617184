package listen

import (
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

// inEmptyDir gives a short working directory.
func inEmptyDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "listen")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	t.Chdir(dir)
	return dir
}

func open(t *testing.T, listen func(string) (net.Listener, error), address string) net.Listener {
	t.Helper()
	l, err := listen(address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func wantError(t *testing.T, listen func(string) (net.Listener, error), address, text string, isUsage bool) {
	t.Helper()
	if _, err := listen(address); err == nil || !strings.Contains(err.Error(), text) || usage.Is(err) != isUsage {
		t.Errorf("%q: got %v, want %q", address, err, text)
	}
}

func TestUnixSocketIsItsOwnersAlone(t *testing.T) {
	inEmptyDir(t)
	defer unix.Umask(unix.Umask(0))
	for _, name := range []string{"s", "@s"} {
		l := open(t, Unix, name)
		if info, err := os.Stat(name); err != nil || info.Mode() != os.ModeSocket|0o600 {
			t.Fatalf("%s: %v, %v", name, info, err)
		}
		_ = l.Close()
		if _, err := os.Stat(name); err == nil {
			t.Errorf("%s is still there", name)
		}
	}
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	inEmptyDir(t)
	l := open(t, Unix, "s")
	wantError(t, Unix, "s", "a running server has it", false)
	l.(*net.UnixListener).SetUnlinkOnClose(false)
	_ = l.Close()

	if os.WriteFile("file", []byte("mine"), 0o600) != nil || os.Symlink("s", "link") != nil || os.Mkdir("dir", 0o700) != nil {
		t.Fatal("cannot make the files")
	}
	for _, name := range []string{"file", "link", "dir"} {
		wantError(t, Unix, name, "not a socket", true)
	}
	if text, _ := os.ReadFile("file"); string(text) != "mine" {
		t.Error("the file was lost")
	}

	var racing sync.WaitGroup
	var winners atomic.Int32
	for range 4 {
		racing.Go(func() {
			if l, err := Unix("s"); err == nil {
				winners.Add(1)
				t.Cleanup(func() { _ = l.Close() })
			}
		})
	}
	if racing.Wait(); winners.Load() != 1 {
		t.Errorf("%d servers have the socket", winners.Load())
	}
}

func TestBadPaths(t *testing.T) {
	inEmptyDir(t)
	wantError(t, Unix, "", "empty", true)
	wantError(t, Unix, "no/such", "folder does not exist", true)
	wantError(t, Unix, strings.Repeat("x", 108), "108 bytes and Linux allows 107", true)
	open(t, Unix, strings.Repeat("x", 107))
}

func TestUnixURI(t *testing.T) {
	dir := inEmptyDir(t)
	want := "nbd+unix:///?socket=" + dir + "/a%20b%2B%26%25%23%3F%27%C3%A9"
	if got := URI(open(t, Unix, "a b+&%#?'é")); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTCPIsOnLoopbackUnlessTold(t *testing.T) {
	for _, address := range []string{"0", ":0", "127.0.0.1:0"} {
		l := open(t, TCP, address)
		if at := l.Addr().String(); !strings.HasPrefix(at, "127.0.0.1:") || URI(l) != "nbd://"+at {
			t.Errorf("%q listens on %s as %s", address, at, URI(l))
		}
		wantError(t, TCP, l.Addr().String(), "choose another port", false)
	}
	for _, address := range []string{"", "localhost", "127.0.0.1:", ":65536", "::1", "nbd://127.0.0.1:1"} {
		wantError(t, TCP, address, "give PORT or HOST:PORT", true)
	}
}

type listening struct {
	net.Listener
	at net.TCPAddr
}

func (l listening) Addr() net.Addr { return &l.at }

func TestTCPURI(t *testing.T) {
	for want, at := range map[string]net.TCPAddr{
		"nbd://127.0.0.1:1":        {IP: net.IPv4zero, Port: 1},
		"nbd://[::1]:2":            {IP: net.IPv6loopback, Port: 2},
		"nbd://[fe80::1%25eth0]:3": {IP: net.ParseIP("fe80::1"), Port: 3, Zone: "eth0"},
	} {
		if got := URI(listening{at: at}); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
