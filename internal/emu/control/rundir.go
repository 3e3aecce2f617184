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

	"flashemu/internal/base/usage"
)

// maxServers bounds the search for a free name.
const maxServers = 1024

// runDir is the private folder in which a user's servers keep their default sockets,
// and through which other commands find them.
func runDir() string {
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" && owned(dir) {
		return filepath.Join(dir, "flashemu")
	}
	if os.Geteuid() == 0 && unix.Access("/run", unix.W_OK) == nil {
		return "/run/flashemu"
	}
	return filepath.Join(os.TempDir(), fmt.Sprint("flashemu-", os.Geteuid()))
}

// owned reports whether dir is a real folder that only this user can change.
func owned(dir string) bool {
	info, err := os.Lstat(dir)
	if err != nil || !info.IsDir() || info.Mode().Perm()&0o022 != 0 {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(stat.Uid) == os.Geteuid()
}

// A Slot is one server's names in the folder. Its lock goes with the process, so
// a killed server's slot is free again.
type Slot struct {
	base string
	lock *os.File
}

// TakeSlot claims the lowest free slot, so that a lone server's paths are the same
// from one start to the next.
func TakeSlot() (*Slot, error) {
	dir := runDir()
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("no place for sockets; set XDG_RUNTIME_DIR to a folder of your own: %w", err)
	}
	if !owned(dir) {
		return nil, fmt.Errorf("%s is not yours alone; set XDG_RUNTIME_DIR to a folder that is", dir)
	}
	for n := range maxServers {
		s := &Slot{base: filepath.Join(dir, fmt.Sprint("drive", n))}
		var err error
		if s.lock, err = os.OpenFile(s.base+".lock", os.O_CREATE|os.O_RDWR, 0o600); err != nil {
			return nil, err
		}
		if unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil {
			s.clear()
			return s, nil
		}
		s.lock.Close()
	}
	return nil, fmt.Errorf("%d servers are running already, which is the limit", maxServers)
}

// Socket is the default path of the NBD socket.
func (s *Slot) Socket() string { return s.base + ".sock" }

// Control is the default path of the control socket.
func (s *Slot) Control() string { return s.base + ".ctl" }

// Announce lists a control socket that lies elsewhere.
func (s *Slot) Announce(control string) error {
	if control == s.Control() {
		return nil
	}
	return os.Symlink(control, s.Control())
}

// Lock is the file that the server holds locked.
func (s *Slot) Lock() *os.File { return s.lock }

// checkSlot refuses the link that a killed server has left in a run folder, if it
// leads to the server of another slot.
func (c *Client) checkSlot(ctx context.Context) error {
	lock := strings.TrimSuffix(c.Path, ".ctl") + ".lock"
	named, _ := filepath.Match("drive[0-9]*.ctl", filepath.Base(c.Path)) // The pattern is sound.
	target, notLink := os.Readlink(c.Path)
	if _, noLock := os.Lstat(lock); !named || notLink != nil || noLock != nil {
		return nil
	}
	has, err := c.HasLocked(ctx, lock)
	if err == nil && !has {
		return usage.Errorf("no drive is running at %s: its server has ended, and another has taken %s", c.Path, target)
	}
	return err
}

func (s *Slot) clear() {
	_ = os.Remove(s.Socket()) // Usually neither is there.
	_ = os.Remove(s.Control())
}

// Release frees the slot.
func (s *Slot) Release() {
	s.clear()
	s.lock.Close()
}

// Running lists the control sockets of this user's running servers.
func Running() (live []string) {
	if !owned(runDir()) {
		return nil
	}
	entries, _ := os.ReadDir(runDir())
	for _, entry := range entries {
		socket, err := filepath.EvalSymlinks(filepath.Join(runDir(), entry.Name()))
		if err != nil || filepath.Ext(entry.Name()) != ".ctl" {
			continue
		}
		// A killed server's link may lead to the same socket as a live one's.
		if !slices.Contains(live, socket) && listening(socket) {
			live = append(live, socket)
		}
	}
	return live
}

func listening(socket string) bool {
	c, err := open(socket)
	if err != nil {
		return false
	}
	defer c.Close()
	conn, err := c.connect(context.Background())
	if err == nil {
		conn.Close()
	}
	return err == nil
}
