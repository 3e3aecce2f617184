package control

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func identified(id Identity) Verbs {
	verbs := Verbs{}
	Identify.Handle(verbs, func(context.Context, None, Progress) (Identity, error) { return id, nil })
	return verbs
}

func TestAClientNeverReachesALaterServerOnItsPath(t *testing.T) {
	path := filepath.Join(t.TempDir(), "c")
	first, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	c := dial(t, path)
	first.Close()
	startAt(t, path, identified(Identity{ID: "later"}))
	if id, err := c.Identity(t.Context()); err == nil || !strings.Contains(err.Error(), "no drive is running at "+path) {
		t.Errorf("the old client got %+v, %v", id, err)
	}
	if id, err := dial(t, path).Identity(t.Context()); id.ID != "later" {
		t.Errorf("a new client got %+v, %v", id, err)
	}
}

func TestServersOldAndNewAreKnownByTheirLocks(t *testing.T) {
	held, other := t.TempDir(), t.TempDir()
	lock, err := os.Open(held)
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	for name, verbs := range map[string]Verbs{"old": {}, "new": identified(Identity{ID: "x", Locks: FileIDs(lock, nil)})} {
		c := dial(t, start(t, verbs))
		for _, path := range []string{held, other} {
			if has, err := c.HasLocked(t.Context(), path); err != nil || has != (path == held) {
				t.Errorf("%s server, which holds %s: %s gave %v, %v", name, held, path, has, err)
			}
		}
	}
}

func TestAKilledServersLinkInTheRunFolderLeadsNowhere(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("XDG_RUNTIME_DIR", dir)
	socket := filepath.Join(dir, "c")
	var slots [2]*Slot
	for i := range slots {
		var err error
		if slots[i], err = TakeSlot(); err == nil {
			err = slots[i].Announce(socket)
		}
		if err != nil {
			t.Fatal(err)
		}
		defer slots[i].Release()
	}
	live, killed := slots[0], slots[1]
	killed.lock.Close()
	startAt(t, socket, identified(Identity{ID: "x", Locks: FileIDs(live.Lock())}))
	dial(t, live.Control())
	if _, err := Dial(t.Context(), killed.Control()); err == nil || !strings.Contains(err.Error(), "its server has ended") {
		t.Errorf("got %v", err)
	}
	if got := Running(); len(got) != 1 {
		t.Errorf("running: %v", got)
	}
}

func TestASocketIsReachedByAPathOfAnyLength(t *testing.T) {
	long := filepath.Join(t.TempDir(), strings.Repeat("x", 120))
	if err := os.Symlink(start(t, identified(Identity{ID: "x"})), long); err != nil {
		t.Fatal(err)
	}
	if id, err := Identify.Call(t.Context(), long, None{}); id.ID != "x" {
		t.Errorf("got %+v, %v", id, err)
	}
}
