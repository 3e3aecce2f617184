package trace

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

const (
	// LogFile is the name by which a log calls the drive. fio replays it on
	// another with --replay_redirect.
	LogFile = "flashemu"

	// The batches hold over a second of requests at the transport's top speed.
	batchSize = 2048
	batches   = 128
	// maxLogged is the longest request that fio reads: it parses an unsigned int.
	maxLogged = 1<<32 - device.SectorSize
)

// A Writer logs requests as a fio version 3 iolog. A goroutine of its own
// formats and writes them. One goroutine at a time may call Record, Flush and
// Close; any may call Err.
type Writer struct {
	batch       []Record
	full, empty chan []Record
	done        chan struct{}
	err         atomic.Pointer[error]
}

// Create starts a log at path. It refuses a file that holds anything.
func Create(path string) (*Writer, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return nil, usage.Errorf("recording requests: %w", err)
	}
	if info, err := file.Stat(); err == nil && (info.Size() > 0 || info.Mode().Type() == os.ModeDevice) {
		file.Close()
		return nil, usage.Errorf("%s exists and is not empty; remove it, or record to another file", path)
	}
	return NewWriter(file), nil
}

// NewWriter starts a log on out, which Close closes.
func NewWriter(out io.WriteCloser) *Writer {
	w := &Writer{full: make(chan []Record, batches), empty: make(chan []Record, batches), done: make(chan struct{})}
	for range batches {
		w.empty <- make([]Record, 0, batchSize)
	}
	w.batch = <-w.empty
	go w.drain(out)
	return w
}

// Record logs r as issued at the given time since the log began. It allocates
// nothing, and touches a channel once in 2,048 calls. It blocks, rather than
// drop a request, only when the file has fallen a quarter of a million behind.
// A time before the last one is logged as that.
//
// The format has no FUA. Write-zeroes is logged as the trim or the write that
// it is to the flash.
func (w *Writer) Record(at time.Duration, r *device.Request) {
	record := Record{At: at, Op: r.Op, Offset: r.Offset, Bytes: r.Length}
	switch {
	case r.Op == device.Flush:
		record.Offset, record.Bytes = 0, 0
	case r.Length <= 0 || r.Op > device.WriteZeroes:
		return
	case r.Op == device.WriteZeroes && r.NoHole:
		record.Op = device.Write
	case r.Op == device.WriteZeroes:
		record.Op = device.Trim
	}
	if w.batch = append(w.batch, record); len(w.batch) == batchSize {
		w.full <- w.batch
		w.batch = <-w.empty
	}
}

// Flush sends what has been recorded on its way to the file, and never waits.
// Call it now and then, so that a log can be read while the drive runs.
func (w *Writer) Flush() {
	if len(w.batch) > 0 && len(w.empty) > batches/2 {
		w.full <- w.batch
		w.batch = <-w.empty
	}
}

// Err gives the error that stopped the log, if one has.
func (w *Writer) Err() error {
	if err := w.err.Load(); err != nil {
		return *err
	}
	return nil
}

// Close writes the rest of the log, and gives the error if it is incomplete.
// Call it once.
func (w *Writer) Close() error {
	w.full <- w.batch
	close(w.full)
	<-w.done
	return w.Err()
}

var fioActions = [...]string{device.Read: "read", device.Write: "write", device.Flush: "sync", device.Trim: "trim"}

func (w *Writer) drain(out io.WriteCloser) {
	defer close(w.done)
	var written, logged, micros int64
	write := func(text []byte, requests int) {
		if w.Err() != nil {
			return
		}
		if _, err := out.Write(text); err != nil {
			if file, ok := out.(*os.File); ok {
				_ = file.Truncate(written) // Half a line would read as another request.
			}
			err = fmt.Errorf("the log of requests stops after the first %d: %w", logged, err)
			w.err.Store(&err)
		}
		written, logged = written+int64(len(text)), logged+int64(requests)
	}
	text := []byte("fio version 3 iolog\n0 " + LogFile + " add\n0 " + LogFile + " open\n")
	write(text, 0)
	var first *time.Duration
	for batch := range w.full {
		text = text[:0]
		for _, r := range batch {
			if first == nil {
				first = new(r.At) // The wait for a client is no part of the load.
			}
			// fio takes a time of 0 for none, and would drop the gap after it.
			micros = max(micros, 1+(r.At-*first).Microseconds())
			text = appendLines(text, micros, r)
		}
		write(text, len(batch))
		w.empty <- batch[:0]
	}
	write(fmt.Appendf(text[:0], "%d %s close\n", micros, LogFile), 0)
	if err := errors.Join(w.Err(), out.Close()); err != nil {
		w.err.Store(&err)
	}
}

func appendLines(text []byte, micros int64, r Record) []byte {
	for {
		length := min(r.Bytes, maxLogged)
		text = append(strconv.AppendInt(text, micros, 10), " "+LogFile+" "...)
		text = append(append(text, fioActions[r.Op]...), ' ')
		text = append(strconv.AppendInt(text, r.Offset, 10), ' ')
		text = append(strconv.AppendInt(text, length, 10), '\n')
		if r.Offset, r.Bytes = r.Offset+length, r.Bytes-length; r.Bytes == 0 {
			return text
		}
	}
}
