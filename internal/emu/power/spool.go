package power

import (
	"flashemu/internal/base/store"
)

// spillSize is what a spool moves to its file at once, in about the time of a flash read.
const spillSize = 128 << 10

// A spool is a queue of bytes, each of which has a position that only grows. The newest
// are in memory, and older ones in a nameless file. Both are used as rings.
type spool struct {
	memory   []byte
	fileSize int64
	file     *store.File // nil until it is needed
	// Bytes from tail to spilled are in the file, and those from there to head in memory.
	tail, spilled, head int64
}

// room gives memory for up to n more bytes at head, which the caller then advances. It
// gives nil if the oldest must be dropped first.
func (s *spool) room(n int64) []byte {
	size := int64(len(s.memory))
	at := s.head % size
	n = min(n, size-at)
	for s.head+n-s.spilled > size {
		if s.spill() != nil {
			return nil
		}
	}
	return s.memory[at : at+n]
}

func (s *spool) spill() (err error) {
	at := s.spilled % int64(len(s.memory))
	n := min(spillSize-at%spillSize, int64(len(s.memory))-at, s.head-s.spilled)
	if s.spilled+n-s.tail > s.fileSize {
		return errFull
	}
	if s.file == nil {
		if s.file, err = store.Scratch(s.fileSize); err != nil {
			return err
		}
	}
	if err := s.file.Write(s.memory[at:at+n], s.spilled%s.fileSize); err != nil {
		return err
	}
	s.spilled += n
	return nil
}

func (s *spool) read(p []byte, position int64) error {
	for len(p) > 0 {
		var n int64
		if position >= s.spilled {
			n = int64(copy(p, s.memory[position%int64(len(s.memory)):]))
		} else {
			n = min(int64(len(p)), s.spilled-position, s.fileSize-position%s.fileSize)
			if err := s.file.Read(p[:n], position%s.fileSize); err != nil {
				return err
			}
		}
		p, position = p[n:], position+n
	}
	return nil
}

// dropUntil forgets the bytes before a position.
func (s *spool) dropUntil(position int64) { s.tail, s.spilled = position, max(s.spilled, position) }

// reset empties the spool. It starts again at memory that the processor has cached.
func (s *spool) reset() {
	if file := s.file; file != nil {
		go func() { _ = file.Close() }() // Freeing its blocks takes time, and nothing is read from it again.
	}
	s.file, s.tail, s.spilled, s.head = nil, 0, 0, 0
}
