package crashtest

import (
	"context"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

// A fileSystem is the commands for one kind, each without its device.
type fileSystem struct {
	// mkfs leaves no work for the background. fsck changes nothing.
	mkfs, fsck []string
	// tools is the Debian package that has them.
	tools string
}

var fileSystems = map[string]fileSystem{
	"ext4":  {[]string{"mkfs.ext4", "-qF", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0"}, []string{"e2fsck", "-fn"}, "e2fsprogs"},
	"xfs":   {[]string{"mkfs.xfs", "-qfK"}, []string{"xfs_repair", "-n"}, "xfsprogs"},
	"btrfs": {[]string{"mkfs.btrfs", "-qfK"}, []string{"btrfs", "check"}, "btrfs-progs"},
}

// FileSystems lists the kinds that a test can make.
func FileSystems() []string { return slices.Sorted(maps.Keys(fileSystems)) }

func (f fileSystem) findTools() error {
	for _, program := range []string{f.mkfs[0], f.fsck[0]} {
		if _, err := exec.LookPath(program); err != nil {
			return usage.Errorf("--fs needs %s on the PATH; install %s", program, f.tools)
		}
	}
	return nil
}

// unmountTime is how long the processes of a command that has ended get to let go.
const unmountTime = 5 * time.Second

// A mount is the test's file system. Its methods do nothing on a nil one.
type mount struct {
	fileSystem
	kind, options string
	device, path  string
	shell         *shell
}

func (m *mount) make(ctx context.Context) error {
	if m == nil {
		return nil
	}
	return m.shell.tool(ctx, append(slices.Clone(m.mkfs), m.device)...)
}

func (m *mount) mount(ctx context.Context) error {
	if m == nil {
		return nil
	}
	return m.shell.tool(ctx, "mount", "-t", m.kind, "-o", "rw,"+m.options, m.device, m.path)
}

func (m *mount) mounted() bool {
	var own, parent unix.Stat_t
	return unix.Stat(filepath.Dir(m.path), &parent) == nil && (unix.Stat(m.path, &own) != nil || own.Dev != parent.Dev)
}

// sync has the kernel write back its cache, as an unmount begins by doing.
func (m *mount) sync(ctx context.Context) {
	if m != nil && m.mounted() {
		_ = m.shell.tool(ctx, "sync", "--file-system", m.path) // The history has any write that fails.
	}
}

// unmount allows for a command that has done so itself.
func (m *mount) unmount(ctx context.Context) error {
	for began := time.Now(); m != nil && m.mounted(); {
		err := m.shell.tool(ctx, "umount", m.path)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil && time.Since(began) > unmountTime {
			return fmt.Errorf("%w; a command must stop what it has started, such as a database server", err)
		} else if err != nil {
			time.Sleep(20 * time.Millisecond)
		}
	}
	return nil
}

// remove unmounts by force, if it must.
func (m *mount) remove() error {
	if m.unmount(context.Background()) == nil {
		return nil
	}
	return m.shell.tool(context.Background(), "umount", "--lazy", "--recursive", m.path)
}
