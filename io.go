package flashemu

import (
	"context"
	"fmt"
	"io"
	"syscall"
	"time"

	"flashemu/device"
	"flashemu/internal/gauge/target"
)

// maxRequest is the most that one request carries.
const maxRequest = 1 << 20

// ReadAt implements [io.ReaderAt], and returns when the drive has answered. A read
// that the drive fails matches [syscall.EIO]. Calls of ReadAt and WriteAt take
// turns; for a deeper queue, connect a client to URI.
func (d *Drive) ReadAt(p []byte, offset int64) (int, error) {
	inside := p[:min(int64(len(p)), max(0, d.size-max(0, offset)))]
	n, err := d.transfer(device.Read, inside, offset)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// WriteAt implements [io.WriterAt]. To write part of a 512-byte sector, it first
// reads the rest. A write that would pass the end writes nothing, and matches
// [syscall.ENOSPC].
func (d *Drive) WriteAt(p []byte, offset int64) (int, error) {
	return d.transfer(device.Write, p, offset)
}

// withClient gives f the turn, and a connection.
func (d *Drive) withClient(f func() error) error {
	return d.use(func() (err error) {
		d.turn.Lock()
		defer d.turn.Unlock()
		if d.client == nil {
			if d.client, err = target.Open(context.Background(), d.URI(), target.Options{Write: true, Depth: 1}); err != nil {
				return err
			}
		}
		return f()
	})
}

func (d *Drive) transfer(op device.Op, p []byte, offset int64) (done int, err error) {
	err = d.withClient(func() (err error) {
		switch {
		case offset < 0:
			return fmt.Errorf("%v at byte %d: %w", op, offset, syscall.EINVAL)
		case len(p) > 0 && int64(len(p)) > d.size-offset:
			return fmt.Errorf("%v of %d bytes at byte %d of %d: %w", op, len(p), offset, d.size, syscall.ENOSPC)
		}
		for n := 0; err == nil && done < len(p); {
			if n, err = d.some(op, p[done:], offset+int64(done)); err == nil {
				done += n
			}
		}
		return err
	})
	return done, err
}

// some moves the start of p: whole sectors, or else a part of one.
func (d *Drive) some(op device.Op, p []byte, offset int64) (int, error) {
	within := offset % device.SectorSize
	if n := min(len(p), maxRequest) &^ (device.SectorSize - 1); within == 0 && n > 0 {
		return n, d.request(op, p[:n], offset)
	}
	sector := make([]byte, device.SectorSize)
	if err := d.request(device.Read, sector, offset-within); err != nil {
		return 0, err
	}
	if op == device.Read {
		return copy(p, sector[within:]), nil
	}
	n := copy(sector[within:], p)
	return n, d.request(device.Write, sector, offset-within)
}

func (d *Drive) request(op device.Op, data []byte, offset int64) error {
	done := false
	r := device.Request{Op: op, Offset: offset, Length: int64(len(data)), Data: data, Done: func(*device.Request) { done = true }}
	for d.client.Submit(&r); !done; {
		if err := d.client.Poll(time.Second); err != nil {
			_ = d.client.Close() // The next call connects again.
			d.client = nil
			return err
		}
	}
	if r.Err != nil {
		return fmt.Errorf("%v of %d bytes at byte %d: %w", op, len(data), offset, r.Err)
	}
	return nil
}
