package attach

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
)

// An owner names one attachment of one process. It is an NBD device's backend
// identifier, and the name of a loop device's file.
type owner struct {
	pid int
	// started, in clock ticks since boot, tells the process from a later one
	// with its number.
	started uint64
	// pidSpace and timeSpace are the inodes of the namespaces in which pid and
	// started have their meaning. pidSpace is 0 if that is unknown.
	pidSpace, timeSpace uint64
	serial              uint64
}

// ownerFormat has a version, so that a name of another shape is left alone.
const ownerFormat = "flashemu:v1:%d:%d:%d:%d:%d"

var serials atomic.Uint64

func newOwner() owner {
	o := owner{pid: os.Getpid(), timeSpace: namespace("time"), serial: serials.Add(1)}
	// /proc may be that of another PID namespace.
	if self, _ := os.Readlink("/proc/self"); self == strconv.Itoa(o.pid) {
		if _, started, ok := processState(o.pid); ok {
			o.started, o.pidSpace = started, namespace("pid")
		}
	}
	return o
}

func namespace(kind string) uint64 {
	var st unix.Stat_t
	_ = unix.Stat("/proc/self/ns/"+kind, &st) // A kernel without the kind gives 0.
	return st.Ino
}

func (o owner) String() string {
	return fmt.Sprintf(ownerFormat, o.pid, o.started, o.pidSpace, o.timeSpace, o.serial)
}

func parseOwner(name string) (owner, bool) {
	var o owner
	var pid int32
	_, err := fmt.Sscanf(name, ownerFormat, &pid, &o.started, &o.pidSpace, &o.timeSpace, &o.serial)
	o.pid = int(pid)
	return o, err == nil && o.pid > 0 && o.String() == name
}

// ownerOf gives the owner of d, if flashemu attached it.
func ownerOf(d blockdev.Device) (owner, bool) { return parseOwner(d.Backend()) }

func (o owner) owns(d blockdev.Device) bool {
	actual, ok := ownerOf(d)
	return ok && actual == o
}

// visible reports whether this process can look the owner up by its number.
func (o owner) visible() bool {
	self := newOwner()
	return o.pidSpace != 0 && o.pidSpace == self.pidSpace && o.timeSpace == self.timeSpace
}

// dead reports whether the owner has provably ended.
func (o owner) dead() bool {
	if !o.visible() {
		return false
	}
	if errors.Is(unix.Kill(o.pid, 0), unix.ESRCH) {
		return true
	}
	state, started, ok := processState(o.pid)
	return ok && (started != o.started || state == "Z")
}

// processState reads fields 3 and 22 of /proc/PID/stat.
func processState(pid int) (state string, started uint64, ok bool) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// Field 2, the name in parentheses, may hold anything.
	fields := strings.Fields(string(text)[strings.LastIndexByte(string(text), ')')+1:])
	if len(fields) < 20 {
		return "", 0, false
	}
	started, err := strconv.ParseUint(fields[19], 10, 64)
	return fields[0], started, err == nil
}
