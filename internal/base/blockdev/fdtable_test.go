package blockdev

import (
	"errors"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// The thread must not keep a pipe alive that the rest of the process closes,
// and what it closes must stay open for the rest.
func TestAPrivateFDTableHoldsOnlyWhatItKeeps(t *testing.T) {
	for range 20 {
		var pipe [2]int
		if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
			t.Fatal(err)
		}
		inside, closed := make(chan struct{}), make(chan error)
		go func() { <-inside; closed <- unix.Close(pipe[1]) }()
		err := WithPrivateFDTable(func() error {
			close(inside)
			if err := <-closed; err != nil {
				return err
			}
			runtime.GC()
			_, err := unix.Read(pipe[0], make([]byte, 1)) // EAGAIN while a writer is left.
			return err
		}, pipe[0])
		if err = errors.Join(err, unix.Close(pipe[0])); err != nil {
			t.Fatal(err)
		}
	}
}
