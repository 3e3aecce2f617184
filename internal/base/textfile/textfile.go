// Package textfile is the one place where users' text files become UTF-8,
// however an editor, a spreadsheet or PowerShell saved them.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"flashemu/internal/base/units"
)

// Decode streams r as UTF-8 with no byte-order mark. It knows UTF-16 and UTF-32
// by their marks, and UTF-16 without one by its zero bytes. Line ends stay.
func Decode(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(4) // A read error comes again on the caller's first read.
	if bytes.HasPrefix(head, []byte("\xef\xbb\xbf")) {
		_, _ = buffered.Discard(3)
	} else if wide := wideEncoding(string(head)); wide != nil {
		return wide.NewDecoder().Reader(buffered)
	}
	return buffered
}

func wideEncoding(head string) encoding.Encoding {
	switch {
	case head == "\xff\xfe\x00\x00" || head == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case len(head) >= 2 && (head[:2] == "\xff\xfe" || head[:2] == "\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(head) < 4:
		return nil
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// ReadAll gives the whole of r as UTF-8 with "\n" line ends, and refuses text
// longer than limit bytes.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	tooLong := fmt.Errorf("longer than the limit of %s", units.Size(limit))
	if f, ok := r.(*os.File); ok && leastText(f) > limit {
		return nil, tooLong
	}
	text, err := io.ReadAll(io.LimitReader(Decode(r), limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(text)) > limit {
		return nil, tooLong
	}
	text = bytes.TrimSuffix(text, []byte{0x1a}) // DOS tools end a file with Ctrl-Z.
	text = bytes.ReplaceAll(text, []byte("\r\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n")), nil
}

// leastText is the fewest bytes that the rest of f can decode to, or 0 if that
// takes reading it.
func leastText(f *os.File) int64 {
	var head [4]byte
	at, err := f.Seek(0, io.SeekCurrent)
	info, statErr := f.Stat()
	if err != nil || statErr != nil || !info.Mode().IsRegular() {
		return 0
	}
	_, _ = f.ReadAt(head[:], at) // A read error comes again.
	const longestMark, widestCharacter = 4, 4
	rest := max(0, info.Size()-at-longestMark)
	if wideEncoding(string(head[:])) != nil {
		return rest / widestCharacter
	}
	return rest
}

// Read is ReadAll on the file at path. Its errors name the file.
func Read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := ReadAll(f, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}
