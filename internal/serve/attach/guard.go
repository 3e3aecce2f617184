package attach

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	"flashemu/internal/base/blockdev"
)

// A guard is a process that disconnects an NBD device when its server dies. The
// driver fails new requests as soon as the socket closes, but leaves those in
// flight to their timeout, which must be minutes. A disconnect fails them at once.
type guard struct {
	cmd *exec.Cmd
	// lifeline is the guard's standard input, which ends when the server does.
	lifeline io.WriteCloser
}

// maxOwnerName is well above the length of an owner's name.
const maxOwnerName = 256

// startGuard runs this program with args, which make it call Guard.
func startGuard(args []string, o owner) (*guard, error) {
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Args[0], cmd.Dir = os.Args[0], "/"
	// In a session of its own, it survives the terminal's Ctrl-C and a kill of the
	// process group.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	lifeline, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	g := &guard{cmd, lifeline}
	if _, err := io.WriteString(lifeline, o.String()); err != nil {
		g.stop()
		return nil, err
	}
	return g, nil
}

// stop ends a guard, which may be nil.
func (g *guard) stop() {
	if g != nil {
		_ = g.cmd.Process.Kill() // It may have been killed already.
		_ = g.cmd.Wait()         // Its status is that kill.
	}
}

// Guard is the main function of the guard process. It reads its server's owner name
// from in, waits for the EOF that the server's exit causes, and releases the
// server's NBD device.
func Guard(in io.Reader) error {
	name, err := io.ReadAll(io.LimitReader(in, maxOwnerName))
	o, ok := parseOwner(string(name))
	if err != nil || !ok {
		return errors.Join(err, fmt.Errorf("%q names no server; only flashemu serve starts a guard", name))
	}
	// Descriptors close a moment before a process counts as ended.
	if o.visible() && !waitUntil(o.dead) {
		return fmt.Errorf("process %d is still running", o.pid)
	}
	for _, d := range blockdev.Disks(string(NBD)) {
		if o.owns(d) {
			return release(d, o)
		}
	}
	return nil
}
