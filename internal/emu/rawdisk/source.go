// Package rawdisk moves raw disk images into and out of a device. A Source is a
// file, a block device or a stream to Import. Export writes to a new file or to a
// stream. Zeros take no room on either side.
package rawdisk

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// Stream stands for standard input or output in place of a path.
const Stream = "-"

// A Source is a raw disk image to be read once, from its start.
type Source struct {
	Name string
	// Size is in bytes, and 0 for a stream, whose end is not known.
	Size int64

	file   *os.File
	reader io.Reader
	offset int64
	// dataEnd is where the file's next hole is known to begin.
	dataEnd int64
}

// Open opens a source. It refuses a file of a known format that is not raw, unless
// asIs is set.
func Open(path string, asIs bool) (*Source, error) {
	s := &Source{Name: "standard input", file: os.Stdin}
	if path != Stream {
		var err error
		if s.file, err = openPath(path); err != nil {
			return nil, err
		}
		s.Name = path
	}
	if err := s.examine(asIs); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func openPath(path string) (*os.File, error) {
	flags := os.O_RDONLY
	if info, err := os.Stat(path); err == nil && info.Mode().Type() == fs.ModeDevice {
		flags |= unix.O_EXCL // This fails for a mounted disk, and keeps it from being mounted.
	}
	f, err := os.OpenFile(path, flags, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil, usage.Errorf("%s is in use, so it could change while it is read; unmount it first", path)
	}
	return f, usage.Wrap(err)
}

func (s *Source) examine(asIs bool) error {
	info, err := s.file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return usage.Errorf("%s is a folder, not a raw disk image; 'flashemu copy' copies a flashemu image", s.Name)
	case term.IsTerminal(int(s.file.Fd())):
		return usage.Errorf("%s is a terminal; name a file, or pipe a raw disk image in", s.Name)
	}
	// A redirected file that has been partly read is taken from where it stands.
	if at, err := s.file.Seek(0, io.SeekCurrent); err == nil && at == 0 && (info.Mode().IsRegular() || info.Mode().Type() == fs.ModeDevice) {
		if s.Size, err = s.file.Seek(0, io.SeekEnd); err != nil {
			return err
		}
	}
	head, tail, err := s.ends()
	switch {
	case err != nil:
		return fmt.Errorf("reading %s: %w", s.Name, err)
	case len(head) == 0:
		return usage.Errorf("%s is empty; 'flashemu create' makes an empty drive", s.Name)
	case asIs:
		return nil
	}
	return refuseFormat(s.Name, head, tail)
}

// ends gives the first sector and, unless this is a stream, the last.
func (s *Source) ends() (head, tail []byte, err error) {
	if s.Size == 0 {
		buffered := bufio.NewReader(s.file)
		s.reader = buffered
		if head, err = buffered.Peek(device.SectorSize); errors.Is(err, io.EOF) {
			err = nil
		}
		return head, nil, err
	}
	n := min(s.Size, device.SectorSize)
	head, tail = make([]byte, n), make([]byte, n)
	if _, err = s.file.ReadAt(head, 0); err == nil {
		_, err = s.file.ReadAt(tail, s.Size-n)
	}
	return head, tail, err
}

// next reads into p from the next offset that may hold data, which is that of a
// whole block. At the end it gives no bytes.
func (s *Source) next(ctx context.Context, p []byte) (data []byte, offset int64, err error) {
	var n int
	if s.Size == 0 {
		n, err = s.readStream(ctx, p)
	} else {
		s.skipHole()
		n, err = s.file.ReadAt(p[:min(int64(len(p)), s.dataEnd-s.offset)], s.offset)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("reading %s at byte %d: %w", s.Name, s.offset+int64(n), err)
	}
	offset, s.offset = s.offset, s.offset+int64(n)
	return p[:n], offset, ctx.Err()
}

func (s *Source) skipHole() {
	if s.offset < s.dataEnd {
		return
	}
	s.dataEnd = s.Size
	data, err := s.file.Seek(s.offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) || err == nil && data >= s.Size {
		s.offset = s.Size
	} else if err == nil { // Without SEEK_DATA, all the rest is read.
		s.offset = max(s.offset, data-data%block)
		if hole, err := s.file.Seek(data, unix.SEEK_HOLE); err == nil {
			s.dataEnd = min(s.Size, roundUp(max(hole, data+1), block))
		}
	}
}

// readStream fills p unless the stream ends. A blocked read of a pipe must not delay
// Ctrl-C, so it runs in a goroutine that is abandoned if ctx ends.
func (s *Source) readStream(ctx context.Context, p []byte) (int, error) {
	var n int
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = io.ReadFull(s.reader, p)
		done <- err
	}()
	select {
	case <-ctx.Done():
		return 0, ctx.Err()
	case err := <-done:
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			s.reader, err = bytes.NewReader(nil), nil // A named pipe could get another writer.
		}
		return n, err
	}
}

// Close closes the source.
func (s *Source) Close() { s.file.Close() }

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }
