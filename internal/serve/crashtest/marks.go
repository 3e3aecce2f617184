package crashtest

import (
	"errors"
	"os"
	"sync"
	"syscall"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// A markPipe collects what the run prints. A file would not do, as a command that opens
// /dev/stdout empties that.
type markPipe struct {
	// in is the run's standard output.
	in, out *os.File
	raw     syscall.RawConn
	ended   chan struct{}

	mu           sync.Mutex
	text, buffer []byte
}

func newMarkPipe() (m *markPipe, err error) {
	m = &markPipe{ended: make(chan struct{}), buffer: make([]byte, 1<<20)} // No pipe holds more by default.
	if m.out, m.in, err = os.Pipe(); err != nil {
		return nil, err
	}
	if m.raw, err = m.out.SyscallConn(); err != nil {
		return nil, errors.Join(err, m.in.Close(), m.out.Close())
	}
	go func() {
		defer close(m.ended)
		defer m.out.Close() // Past the limit, this ends the run.
		_ = m.raw.Read(func(fd uintptr) (full bool) {
			for more := true; more && !full; {
				more, full = m.take(fd)
			}
			return full
		}) // Its error is that of close.
	}()
	return m, nil
}

// take reads once, and does not wait.
func (m *markPipe) take(fd uintptr) (more, full bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, _ := syscall.Read(int(fd), m.buffer) // It fails if the pipe is empty.
	m.text = append(m.text, m.buffer[:max(n, 0)]...)
	return n > 0, len(m.text) > MaxMarks
}

// printed gives the bytes so far, with those that are still in the pipe.
func (m *markPipe) printed() int64 {
	_ = m.raw.Control(func(fd uintptr) { m.take(fd) }) // A closed pipe has no more.
	m.mu.Lock()
	defer m.mu.Unlock()
	return int64(len(m.text))
}

// close gives all that was printed.
func (m *markPipe) close() ([]byte, error) {
	size := m.printed()
	_, _ = m.out.Close(), m.in.Close() // The first may be closed already.
	if <-m.ended; size > MaxMarks {
		return nil, usage.Errorf("--run printed more than the limit of %s of marks; send its other output to standard error", units.Size(MaxMarks))
	}
	return m.text[:size], nil
}
