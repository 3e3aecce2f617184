package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/result"
)

// A server is a running NBD server, ours or a rival. It ends with its section.
type server struct {
	URI, Control, Device, HTTP string
	VhostUser                  string `json:"vhost_user"`

	// contents is the file with its data, if the section knows.
	contents string
	cmd      *exec.Cmd
	log      bytes.Buffer
	// stop ends it and waits. It may be called again.
	stop func() error
}

func (b *bench) socketPath(kind string) string {
	return filepath.Join(b.dir, fmt.Sprint(kind, len(b.servers)))
}

func (b *bench) start(cmd *exec.Cmd) (*server, error) {
	s := &server{cmd: cmd}
	cmd.Stderr = &s.log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	s.stop = sync.OnceValue(func() error {
		_ = cmd.Process.Signal(syscall.SIGTERM) // It may have ended already.
		if err := cmd.Wait(); err != nil {
			return fmt.Errorf("%v: %w\n%s", cmd, err, &s.log)
		}
		return nil
	})
	b.servers = append(b.servers, s)
	return s, nil
}

// serve starts `flashemu serve` on a Unix socket, and waits until it is ready.
func (b *bench) serve(args ...string) (*server, error) {
	own := []string{"serve", "--json", "--socket", b.socketPath("nbd"), "--control", b.socketPath("control")}
	cmd := b.command("flashemu", append(own, args...)...)
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	s, err := b.start(cmd)
	if err != nil {
		return nil, err
	}
	line, _ := bufio.NewReader(stdout).ReadBytes('\n')
	if json.Unmarshal(line, s) != nil {
		_ = s.stop() // Its log says more.
		return nil, fmt.Errorf("%v printed %q\n%s", cmd, line, &s.log)
	}
	return s, nil
}

// nbdkit starts nbdkit with a plugin and its arguments, and waits until it is ready.
func (b *bench) nbdkit(args ...string) (*server, error) {
	path := b.socketPath("nbdkit")
	s, err := b.start(b.command("nbdkit", append([]string{"--exit-with-parent", "--unix", path}, args...)...))
	if err != nil {
		return nil, err
	}
	s.URI = "nbd+unix:///?socket=" + path
	return s, s.awaitSocket(path)
}

// awaitSocket waits until a rival server listens.
func (s *server) awaitSocket(path string) (err error) {
	for range 500 {
		var conn net.Conn
		if conn, err = net.Dial("unix", path); err == nil {
			return conn.Close()
		}
		time.Sleep(20 * time.Millisecond)
	}
	_ = s.stop() // Its log says more.
	return fmt.Errorf("%v did not start: %w\n%s", s.cmd, err, &s.log)
}

func (b *bench) stat(s *server) (result.Stat, error) {
	return runJSON[result.Stat](b, "flashemu", "stat", s.Control)
}

// cpuTime is what all of the server's threads have used.
func (s *server) cpuTime() (time.Duration, error) {
	var used unix.Timespec
	// The identifier that clock_getcpuclockid(3) would give.
	err := unix.ClockGettime(int32(^s.cmd.Process.Pid<<3|2), &used)
	return time.Duration(used.Nano()), err
}

// peakMemory is the most that a stopped server had resident, in bytes.
func (s *server) peakMemory() int64 {
	return s.cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10
}
