// Package control is the protocol of a running drive's control socket. A client
// connects, sends one line of JSON with a verb and its arguments, and reads
// lines of progress until one holds the result or an error. Hanging up cancels
// the verb.
package control

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"flashemu/internal/base/units"
)

// protocolVersion is sent with each request. A server refuses a later one.
const protocolVersion = 1

// unknownVerb begins the error for a verb that a server lacks, in every release.
const unknownVerb = "this drive has no verb"

// Limits on the length of a line.
const (
	maxRequest = 1 << 20
	maxReply   = 256 << 20
)

type request struct {
	Version int             `json:"version"`
	Verb    string          `json:"verb"`
	Args    json.RawMessage `json:"args,omitempty"`
}

type reply struct {
	Progress json.RawMessage `json:"progress,omitempty"`
	Result   json.RawMessage `json:"result,omitempty"`
	Error    string          `json:"error,omitempty"`
	// Usage says that the error lies in the request, not in the drive.
	Usage bool `json:"usage,omitempty"`
}

// lineReader reads one JSON value a line.
type lineReader struct {
	lines *bufio.Scanner
	limit int
}

func newLineReader(r io.Reader, limit int) lineReader {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, limit)
	return lineReader{lines, limit}
}

func (r lineReader) read(v any) error {
	switch {
	case r.lines.Scan():
		return json.Unmarshal(r.lines.Bytes(), v)
	case errors.Is(r.lines.Err(), bufio.ErrTooLong):
		return fmt.Errorf("a line is longer than the limit of %s", units.Size(int64(r.limit)))
	case r.lines.Err() != nil:
		return r.lines.Err()
	}
	return io.ErrUnexpectedEOF
}
