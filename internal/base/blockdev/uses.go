package blockdev

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Kind is the way in which a device is used.
type Kind int

// The kinds of use.
const (
	// Mounted is a file system. Where is its mount point.
	Mounted Kind = iota
	// Swap is active swap space.
	Swap
	// Held is a device stacked on this one. Where is its node.
	Held
	// Claimed is an exclusive claim that shows nowhere else: a program's
	// O_EXCL, or a mount that is lazily unmounted or out of this process's sight.
	Claimed
	// Open is a process's descriptor. Where names the process.
	Open
)

// A Use is one thing that depends on a disk or on one of its partitions.
type Use struct {
	// Device is the node of the disk or partition.
	Device string
	Kind   Kind
	Where  string
	// FSType is the type of a mounted file system, such as "ext4".
	FSType string
	// PID is the process that has the device open. For a mount it is 0 if this
	// process sees the mount, and otherwise a process in the namespace that does.
	PID int
}

// String gives the use as a clause: "/dev/loop0 is mounted on /mnt".
func (u Use) String() string {
	switch {
	case u.Kind == Mounted && u.PID != 0:
		return fmt.Sprintf("%s is mounted on %s in the mount namespace of process %d", u.Device, u.Where, u.PID)
	case u.Kind == Mounted:
		return fmt.Sprintf("%s is mounted on %s", u.Device, u.Where)
	case u.Kind == Swap:
		return u.Device + " is in use as swap"
	case u.Kind == Held:
		return fmt.Sprintf("%s is held by %s", u.Device, u.Where)
	case u.Kind == Open:
		return fmt.Sprintf("%s is open in %s (process %d)", u.Device, u.Where, u.PID)
	}
	return u.Device + " is held exclusively, by a program or by a mount that is out of sight"
}

// InUseError lists the uses that stand in the way of something. It is never empty.
type InUseError []Use

func (e InUseError) Error() string {
	clauses := make([]string, len(e))
	for i, u := range e {
		clauses[i] = u.String()
	}
	return strings.Join(clauses, "; ")
}

// CheckUnclaimed returns an [InUseError] if the device at path has any Claims.
func CheckUnclaimed(path string) error {
	d, err := Find(path)
	if err != nil {
		return err
	}
	if uses := d.Claims(); len(uses) > 0 {
		return InUseError(uses)
	}
	return nil
}

// Claims gives every use of d and its partitions but plain open descriptors.
// When it finds no other, it tests for a hidden one by claiming d for an instant.
func (d Device) Claims() []Use {
	parts := append([]Device{d}, d.Partitions()...)
	uses := slices.Concat(mountsOf(parts), swapsOn(parts), holdersOf(parts))
	if len(uses) > 0 {
		return uses
	}
	// A claim on a partition refuses one on its disk too.
	if d.claimed() {
		return []Use{{Device: d.Path, Kind: Claimed}}
	}
	return nil
}

func (d Device) claimed() bool {
	return errors.Is(d.With(unix.O_RDONLY|unix.O_EXCL, func(int) error { return nil }), unix.EBUSY)
}

// Openers gives the other processes that have d or one of its partitions open,
// as far as this one may see. udev is among them for a moment after any change.
func (d Device) Openers() []Use {
	parts := append([]Device{d}, d.Partitions()...)
	var uses []Use
	for _, pid := range otherProcesses() {
		links, _ := filepath.Glob(procDir(pid) + "/fd/*")
		for _, link := range links {
			// A stat of the link could wait on a stalled file system.
			target, _ := os.Readlink(link)
			if slices.ContainsFunc(parts, func(p Device) bool { return p.Path == target }) {
				name, _ := os.ReadFile(procDir(pid) + "/comm")
				uses = append(uses, Use{Device: target, Kind: Open, Where: strings.TrimSpace(string(name)), PID: pid})
				break
			}
		}
	}
	return uses
}

func procDir(pid int) string {
	if pid == 0 {
		return "/proc/self"
	}
	return "/proc/" + strconv.Itoa(pid)
}

func otherProcesses() []int {
	entries, _ := os.ReadDir("/proc")
	var pids []int
	for _, e := range entries {
		if pid, err := strconv.Atoi(e.Name()); err == nil && pid != os.Getpid() {
			pids = append(pids, pid)
		}
	}
	return pids
}

// mountsOf counts once a mount that has propagated to several namespaces.
func mountsOf(parts []Device) []Use {
	var uses []Use
	for _, m := range allMounts() {
		for _, p := range parts {
			known := func(u Use) bool { return u.Device == p.Path && u.Where == m.point }
			if slices.ContainsFunc(m.under, p.same) && !slices.ContainsFunc(uses, known) {
				uses = append(uses, Use{Device: p.Path, Kind: Mounted, Where: m.point, FSType: m.fsType, PID: m.pid})
			}
		}
	}
	return uses
}

func swapsOn(parts []Device) []Use {
	text, _ := os.ReadFile("/proc/swaps") // Absent if the kernel has no swap.
	var uses []Use
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[1] == "partition" {
			if d, err := Find(unescape(fields[0])); err == nil && slices.ContainsFunc(parts, d.same) {
				uses = append(uses, Use{Device: d.Path, Kind: Swap})
			}
		}
	}
	return uses
}

// holders gives the devices that have claimed d, such as device-mapper's and md's.
func (d Device) holders() []Device { return matching(filepath.Join(d.dir, "holders", "*")) }

// holdersOf finds stacked devices. A loop device is not among sysfs's holders.
func holdersOf(parts []Device) []Use {
	var uses []Use
	loops := boundLoops(false)
	for _, p := range parts {
		holders := p.holders()
		for _, loop := range loops {
			if slices.ContainsFunc(loop.beneath, p.same) {
				holders = append(holders, loop.Device)
			}
		}
		for _, h := range holders {
			uses = append(uses, Use{Device: p.Path, Kind: Held, Where: h.Path})
		}
	}
	return uses
}
