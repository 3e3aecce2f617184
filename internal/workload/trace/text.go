package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"flashemu/internal/base/textfile"
)

// headSize is how much of a text is looked at to detect its format.
const headSize = 2 * MaxLine

// maxBlank is the most blank lines in a row: twice the rows of a spreadsheet.
const maxBlank = 1 << 21

// blktraceMark starts the binary files of blktrace.
const blktraceMark = "\x07\x74\x61\x65"

// A position is a line of a file, counted from 1.
type position struct {
	name string
	line int64
}

func (p position) String() string { return fmt.Sprintf("%s:%d", p.name, p.line) }

// text gives the numbered lines of one file.
type text struct {
	position
	// member says that the file is in an archive, and cut that the archive has
	// ended within it.
	member, cut bool
	from        *bufio.Reader
	// end is the byte that ends a line.
	end byte
	// blank counts the blank lines since the last that was not.
	blank int
	// head is the first whole lines. It is good until next is called.
	head []byte
}

func newText(name string, from io.Reader, member bool) (*text, error) {
	t := &text{position: position{name: name}, member: member, end: '\n'}
	t.from = bufio.NewReaderSize(&stickyReader{from: textfile.Decode(from)}, headSize)
	var err error
	t.head, err = t.from.Peek(headSize)
	if t.cut = member && textfile.IsCutShort(err); err != nil && !t.cut && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if bytes.HasPrefix(t.head, []byte(blktraceMark)) {
		return nil, errors.New("this is blktrace's binary output; pipe it through `blkparse -i -` into --trace -")
	}
	if bytes.Count(t.head, []byte{'\n'}) == 0 && bytes.Contains(t.head, []byte{'\r'}) {
		t.end = '\r'
	}
	if last := bytes.LastIndexByte(t.head, t.end); (err == nil || t.cut) && last >= 0 {
		t.head = t.head[:last]
	}
	return t, nil
}

// next gives a line that is good until the next call, or io.EOF.
func (t *text) next() ([]byte, error) {
	line, err := t.from.ReadSlice(t.end)
	t.line++
	if t.blank++; len(bytes.TrimSpace(line)) > 0 {
		t.blank = 0
	}
	switch {
	case t.blank > maxBlank:
		return nil, t.withPosition(fmt.Errorf("more than the limit of %d blank lines in a row", maxBlank))
	case len(line) > MaxLine:
		return nil, t.withPosition(fmt.Errorf("the line is longer than the limit of %d bytes", MaxLine))
	case err == nil || errors.Is(err, io.EOF) && len(line) > 0:
		return line, nil
	case errors.Is(err, io.EOF):
		return nil, io.EOF
	case t.member && textfile.IsCutShort(err): // Half a line could read as another request.
		t.cut = true
		return nil, io.EOF
	}
	return nil, t.withPosition(explain(err))
}

// withPosition puts the file and the present line before an error.
func (t *text) withPosition(err error) error { return fmt.Errorf("%v: %w", t.position, err) }

// clean strips a line of what editors add: blanks, the Ctrl-Z of DOS tools, and
// a byte-order mark where two files were joined.
func clean(line []byte) []byte {
	for n := len(line); n > 0 && (line[n-1] <= ' ' && line[n-1] >= '\t'); n-- {
		line = line[:n-1]
	}
	return bytes.TrimSpace(bytes.TrimPrefix(line, []byte("\xef\xbb\xbf")))
}
