// Package e2e tests the built programs with real clients, file systems and
// kernels. It needs root and the tools that scripts/test installs.
package e2e

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"flashemu/internal/result"
)

// patience ends a command that hangs. It is no measure of speed.
const patience = 5 * time.Minute

// binDir holds the programs under test, and comes first in PATH.
var binDir string

func TestMain(m *testing.M) {
	status, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func buildAndRun(m *testing.M) (int, error) {
	var err error
	if binDir, err = os.MkdirTemp("", "flashemu-bin"); err != nil {
		return 0, err
	}
	defer func() { _ = os.RemoveAll(binDir) }()
	build := exec.Command("go", "build", "-trimpath", "-o", binDir, "../cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("building: %w\n%s", err, out)
	}
	// nbdsh needs the system's Python, which has its module.
	if err := os.Setenv("PATH", binDir+":/usr/bin:/usr/sbin:"+os.Getenv("PATH")); err != nil {
		return 0, err
	}
	return m.Run(), nil
}

// outcome is how a command ended.
type outcome struct {
	stdout, stderr string
	status         int
}

// try runs a command to its end. It fails the test only if there is no such
// command, or if it hangs.
func try(t testing.TB, name string, args ...string) outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, 30*time.Second
	err := cmd.Run()
	if ctx.Err() != nil || err != nil && !errors.As(err, new(*exec.ExitError)) {
		t.Fatalf("%s %s: %v\n%s%s", name, strings.Join(args, " "), err, &stdout, &stderr)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// run runs a command that must succeed, and gives its standard output.
func run(t testing.TB, name string, args ...string) string {
	t.Helper()
	o := try(t, name, args...)
	if o.status != 0 {
		t.Fatalf("%s %s: exit status %d\n%s%s", name, strings.Join(args, " "), o.status, o.stdout, o.stderr)
	}
	return o.stdout
}

// runJSON runs one of our programs with --json and decodes its result.
func runJSON[T any](t testing.TB, name string, args ...string) T {
	t.Helper()
	var v T
	out := run(t, name, append(args, "--json")...)
	if err := json.Unmarshal([]byte(out), &v); err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, out)
	}
	return v
}

// stat gives the state of an image or a running drive.
func stat(t testing.TB, target string) result.Stat {
	t.Helper()
	return runJSON[result.Stat](t, "flashemu", "stat", target)
}

// eventually waits until ok holds.
func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// shortDir is a temporary folder whose path leaves room for a socket's name.
func shortDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "e2e")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// logBuffer gathers a process's output while a test reads it.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// A server is a running `flashemu serve`.
type server struct {
	URI, Control, Device, HTTP string

	cmd    *exec.Cmd
	log    logBuffer
	exited chan struct{}
}

// serve starts a server with sockets of its own, and waits until it is ready.
// It is stopped, by force if need be, when the test ends.
func serve(t testing.TB, args ...string) *server {
	t.Helper()
	dir := shortDir(t)
	own := []string{"serve", "--json", "--control", filepath.Join(dir, "ctl")}
	if !strings.Contains(strings.Join(args, " "), "--listen") {
		own = append(own, "--socket", filepath.Join(dir, "nbd"))
	}
	s := &server{cmd: exec.Command("flashemu", append(own, args...)...), exited: make(chan struct{})}
	s.cmd.Stderr = &s.log
	stdout, err := s.cmd.StdoutPipe()
	if err == nil {
		err = s.cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	line, _ := bufio.NewReader(stdout).ReadBytes('\n')
	go func() {
		_ = s.cmd.Wait() // The status is read from ProcessState.
		close(s.exited)
	}()
	t.Cleanup(s.end)
	if err := json.Unmarshal(line, s); err != nil {
		s.end()
		t.Fatalf("serve %s printed %q\n%s", strings.Join(args, " "), line, &s.log)
	}
	return s
}

func (s *server) end() {
	for _, sig := range []os.Signal{syscall.SIGTERM, syscall.SIGTERM, syscall.SIGKILL} {
		_ = s.cmd.Process.Signal(sig) // It may have ended already.
		select {
		case <-s.exited:
			return
		case <-time.After(20 * time.Second):
		}
	}
}

// stop interrupts the server, which must then end cleanly.
func (s *server) stop(t testing.TB) {
	t.Helper()
	s.signal(t, syscall.SIGINT)
	s.wait(t)
	if status := s.cmd.ProcessState.ExitCode(); status != 0 {
		t.Fatalf("serve ended with status %d\n%s", status, &s.log)
	}
}

// kill is kill -9.
func (s *server) kill(t testing.TB) {
	t.Helper()
	s.signal(t, syscall.SIGKILL)
	s.wait(t)
}

func (s *server) signal(t testing.TB, sig os.Signal) {
	t.Helper()
	if err := s.cmd.Process.Signal(sig); err != nil {
		t.Fatalf("serve: %v\n%s", err, &s.log)
	}
}

func (s *server) wait(t testing.TB) {
	t.Helper()
	select {
	case <-s.exited:
	case <-time.After(patience):
		t.Fatalf("serve did not end\n%s", &s.log)
	}
}
