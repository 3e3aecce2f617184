package serve

import (
	"testing"

	"flashemu/internal/emu/control"
)

func TestAgingWaitsOnlyWhileAManagerIsBehind(t *testing.T) {
	var f follower
	if moved, _ := f.behind(1); moved != nil || f.prepare(control.FollowedArgs{}) == nil {
		t.Fatal("there is a manager before any has joined")
	}
	wake := f.join()
	if f.join() != nil {
		t.Fatal("a second manager joined")
	}
	// waitsUntil checks that aging at a capacity wakes the manager, and waits for act.
	waitsUntil := func(capacity int64, act func()) {
		t.Helper()
		moved, _ := f.behind(capacity)
		if moved == nil || len(wake) != 1 {
			t.Fatalf("at %d, aging does not wait for the manager", capacity)
		}
		<-wake
		act()
		<-moved
	}
	say := func(args control.FollowedArgs) func() {
		return func() {
			if err := f.prepare(args); err != nil {
				t.Fatal(err)
			}
		}
	}
	waitsUntil(100, say(control.FollowedArgs{Capacity: 90}))
	if moved, stuck := f.behind(90); moved != nil || stuck {
		t.Error("aging stops at a capacity that the manager is ready for")
	}
	waitsUntil(89, say(control.FollowedArgs{Capacity: 89, Stuck: true}))
	if _, stuck := f.behind(89); !stuck {
		t.Error("aging goes on past a manager that is stuck")
	}
	f.recheck()
	waitsUntil(89, f.leave)
	if moved, stuck := f.behind(1); moved != nil || stuck {
		t.Error("aging stops for a manager that has left")
	}
}
