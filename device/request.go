package device

import "fmt"

// Op is what a Request asks for.
type Op uint8

// The operations. After Trim, as after WriteZeroes, the range reads as zeros.
// Flush ignores Offset and Length, and covers every write that has completed.
const (
	Read Op = iota
	Write
	Flush
	Trim
	WriteZeroes
)

var opNames = [...]string{"read", "write", "flush", "trim", "write-zeroes"}

// String gives the operation's name in lower case.
func (o Op) String() string {
	if int(o) < len(opNames) {
		return opNames[o]
	}
	return fmt.Sprintf("op(%d)", uint8(o))
}

// A Request is one command to a Device. It may be submitted again once its
// Done has been called, from within Done too.
type Request struct {
	Op Op
	// FUA holds a write's completion until its data is on the medium.
	FUA bool
	// NoHole makes WriteZeroes write the range instead of deallocating it.
	NoHole bool

	// Offset and Length are in bytes, and are multiples of SectorSize.
	Offset, Length int64
	// Data is Length bytes to write or to read into. Without it, a Read or
	// Write takes the same path and the same time, and leaves contents alone.
	Data []byte

	// Done is called on completion, with Err set.
	Done func(*Request)
	Err  error
}

// Check reports why a device of the given size must refuse r, or returns nil.
func (r *Request) Check(size int64) error {
	switch {
	case r.Op == Flush:
		return nil
	case r.Op > WriteZeroes:
		return fmt.Errorf("%w: unknown %v", ErrInvalid, r.Op)
	case r.Offset < 0 || r.Length < 0 || r.Length > size-r.Offset:
		return fmt.Errorf("%w: %v of %d bytes at %d, size %d", ErrRange, r.Op, r.Length, r.Offset, size)
	case (r.Offset|r.Length)%SectorSize != 0:
		return fmt.Errorf("%w: %v of %d bytes at %d is not aligned to %d-byte sectors",
			ErrInvalid, r.Op, r.Length, r.Offset, SectorSize)
	case r.Data != nil && r.Op <= Write && int64(len(r.Data)) != r.Length:
		return fmt.Errorf("%w: %v of %d bytes has a buffer of %d", ErrInvalid, r.Op, r.Length, len(r.Data))
	}
	return nil
}

// completion is a Request seen as the Event that ends it.
type completion Request

func (c *completion) Fire() { c.Done((*Request)(c)) }

// Complete ends r with err, from an event at the present time. It is how a
// device answers, from within Submit, a request that takes no time.
func (q *Queue) Complete(r *Request, err error) {
	r.Err = err
	q.At(q.now, (*completion)(r))
}
