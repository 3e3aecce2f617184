package stack

import (
	"errors"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
)

// Under the race detector, this shows that a replacement keeps off the running
// queue, and out of the way of syncs and checkpoints.
func TestReplaceWhileRunning(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path := filepath.Join(t.TempDir(), "image")
	im, err := image.Create(path)
	must(err)
	s, err := New(im, smallArray(t, ""))
	must(err)
	must(s.Close())
	s, err = Open(path, image.ReadWrite)
	must(err)
	h := &testHost{stack: s}
	_, err = ask(h, control.Fail, 1)
	must(err)

	run := h.Do
	var others sync.WaitGroup
	stop := make(chan struct{})
	for _, work := range []func() error{
		s.Image.Sync,
		func() error { return s.Checkpoint(run) },
		func() error { return run(func() { s.Queue.RunUntil(s.Queue.Now().Add(time.Millisecond)) }) },
	} {
		others.Go(func() {
			for {
				select {
				case <-stop:
					return
				case <-time.After(time.Millisecond):
				}
				if err := work(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	done, err := ask(h, control.Replace, control.Replacement{Member: 1, Wait: true})
	close(stop)
	others.Wait()
	must(errors.Join(err, os.RemoveAll(done.OldFolder)))

	s.Image.Abandon() // As kill -9 does.
	s, err = Open(path, image.ReadOnly)
	must(err)
	defer s.Image.Abandon()
	if stat := s.Stat(false); stat.State != result.Healthy || done.OldFolder != filepath.Join(path, "member1.replaced") {
		t.Errorf("after %+v the array is %s: %v", done, stat.State, stat.MemberProblems())
	}
}
