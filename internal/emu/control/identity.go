package control

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Identify gives the server's [Identity].
var Identify = Verb[None, Identity]{"identify"}

// An Identity tells a server from another that has taken over its socket's path or
// its device's name. A client that was led to a server checks that it is the right one.
// It is zero for a server from before [Identify].
type Identity struct {
	// ID is random, and is also in the export's [Description].
	ID string `json:"id"`
	// Locks are the files that the server has locked: its image's folder, and its
	// slot in the run folder.
	Locks []FileID `json:"locks"`
	// Backend is the kernel's name for what backs the attached device, if there is one.
	Backend string `json:"backend,omitempty"`
}

// A FileID is the same by whatever path, and in whatever container, a file is reached.
type FileID struct {
	Device uint64 `json:"device"`
	Inode  uint64 `json:"inode"`
}

// FileIDs identifies open files, and leaves out any that is nil.
func FileIDs(files ...*os.File) (ids []FileID) {
	for _, f := range files {
		if info, err := f.Stat(); err == nil {
			ids = append(ids, fileID(info))
		}
	}
	return ids
}

func fileID(info os.FileInfo) FileID {
	st := info.Sys().(*syscall.Stat_t)
	return FileID{st.Dev, st.Ino}
}

// Identity asks the server who it is.
func (c *Client) Identity(ctx context.Context) (Identity, error) {
	id, err := Identify.Ask(ctx, c, None{})
	if IsUnknownVerb(err) {
		return Identity{}, nil
	}
	return id, err
}

// IsUnknownVerb reports whether err is from a server that is older than the verb.
func IsUnknownVerb(err error) bool { return err != nil && strings.HasPrefix(err.Error(), unknownVerb) }

// HasLocked reports whether the server has locked the file or folder at path.
func (c *Client) HasLocked(ctx context.Context, path string) (bool, error) {
	info, err := os.Stat(path)
	if err != nil {
		return false, err
	}
	id, err := c.Identity(ctx)
	if err != nil || id.ID != "" {
		return slices.Contains(id.Locks, fileID(info)), err
	}
	// An older server cannot say, so its descriptors must. If they are out of sight,
	// as in another container, nothing tells against it.
	table := fmt.Sprintf("/proc/%d/fd", c.peer(ctx))
	open, err := os.ReadDir(table)
	return err != nil || slices.ContainsFunc(open, func(fd os.DirEntry) bool {
		theirs, err := os.Stat(filepath.Join(table, fd.Name()))
		return err == nil && os.SameFile(info, theirs)
	}), nil
}

// Backs reports whether the server is the one behind a block device, of which the
// kernel gives that backend. An older server cannot say, and is believed.
func (c *Client) Backs(ctx context.Context, backend string) (bool, error) {
	id, err := c.Identity(ctx)
	return err == nil && (id.ID == "" || id.Backend != "" && id.Backend == backend), err
}

// peer gives the server's process ID, or 0 if it has none in this PID namespace.
func (c *Client) peer(ctx context.Context) (pid int32) {
	conn, err := c.connect(ctx)
	if err != nil {
		return 0
	}
	defer conn.Close()
	if raw, err := conn.(syscall.Conn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // It fails only once closed.
			if cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = cred.Pid
			}
		})
	}
	return pid
}
