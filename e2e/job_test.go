package e2e

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// A job is a command that runs beside a test, and ends with it at the latest.
type job struct {
	cmd            *exec.Cmd
	stdout, stderr logBuffer
	exited         chan struct{}
}

func startJob(t *testing.T, name string, args ...string) *job {
	t.Helper()
	j := &job{cmd: exec.Command(name, args...), exited: make(chan struct{})}
	j.cmd.Stdout, j.cmd.Stderr = &j.stdout, &j.stderr
	if err := j.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = j.cmd.Wait() // The status is read from ProcessState.
		close(j.exited)
	}()
	t.Cleanup(func() { j.end(syscall.SIGKILL) })
	return j
}

func (j *job) running() bool {
	select {
	case <-j.exited:
		return false
	default:
		return true
	}
}

func (j *job) end(sig os.Signal) (status int) {
	_ = j.cmd.Process.Signal(sig) // It may have ended already.
	<-j.exited
	return j.cmd.ProcessState.ExitCode()
}

// ends runs a command, which must end with status and say want on standard error.
func ends(t *testing.T, status int, want, name string, args ...string) outcome {
	t.Helper()
	o := try(t, name, args...)
	if o.status != status || !strings.Contains(o.stderr, want) {
		t.Fatalf("%s %q: exit status %d, want %d and %q\n%s%s", name, args, o.status, status, want, o.stdout, o.stderr)
	}
	return o
}
