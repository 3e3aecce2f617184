package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"flashemu/internal/base/textfile"
)

// input gives the texts in a file or a pipe, and can give them again.
type input struct {
	name string
	// file is nil for standard input.
	file *os.File
	from io.Reader
	// seekable holds the whole input once it has been read, if it can be rewound.
	seekable *os.File

	// files is nil until the first text is asked for.
	files *textfile.Files
	// closers is what to close when the present text ends.
	closers []io.Closer
	// last is the text that next gave last.
	last *text
	// cut names the first member that is cut short, or else the archive that is.
	cut string
}

func openInput(path string, options Options) (*input, error) {
	in := &input{name: "standard input", from: options.Stdin}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, fmt.Errorf("reading the trace: %w", err)
		}
		in.name, in.file, in.from = path, file, file
		if info, err := file.Stat(); err == nil && info.IsDir() {
			file.Close()
			return nil, fmt.Errorf("%s is a directory; name one trace, or pipe `tar c` of it into --trace -", path)
		} else if err == nil && info.Mode().IsRegular() {
			in.seekable = file
		}
	} else if in.from == nil {
		in.from = os.Stdin
	}
	if options.Rewind && in.seekable == nil {
		var err error
		if in.seekable, err = scratchFile(); err != nil {
			return nil, errors.Join(err, in.close())
		}
		in.from = io.TeeReader(in.from, in.seekable)
	}
	return in, nil
}

// scratchFile gives a file that has no name, so that nothing can leave it behind.
func scratchFile() (*os.File, error) {
	f, err := os.CreateTemp("", "flashemu-trace-")
	if err != nil {
		return nil, fmt.Errorf("keeping a copy of the trace: %w; set TMPDIR to a writable directory", err)
	}
	_ = os.Remove(f.Name()) // At worst the file stays in the temporary directory.
	return f, nil
}

// next gives the next text, or io.EOF. A tar that is cut short ends there, since
// head is how people take a sample of a large one.
func (in *input) next() (*text, error) {
	if in.files == nil { // A trace is streamed, so its length costs only time.
		in.files = (&textfile.Unpacker{Limit: math.MaxInt64}).Open(in.name, in.from)
	}
	inArchive := in.last != nil && in.last.member
	for {
		if in.last != nil && in.last.cut {
			in.cut = cmp.Or(in.cut, in.last.name)
		}
		in.closeText()
		f, err := in.files.Next()
		if inArchive && textfile.IsCutShort(err) {
			in.cut = cmp.Or(in.cut, in.name)
			return nil, io.EOF
		} else if err != nil {
			return nil, err
		}
		if in.last, err = newText(f.Name, f.Reader, f.Member); err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, explain(err))
		}
		if inArchive = f.Member; !f.Member || len(in.last.head) > 0 {
			return in.last, nil
		}
	}
}

func (in *input) rewind() error {
	if in.seekable == nil {
		return fmt.Errorf("%s cannot be read twice", in.name)
	}
	in.release()
	if in.from != io.Reader(in.seekable) {
		if _, err := io.Copy(io.Discard, in.from); err != nil { // Completes the copy of a pipe.
			return fmt.Errorf("%s: %w", in.name, err)
		}
	}
	in.from = in.seekable
	_, err := in.seekable.Seek(0, io.SeekStart)
	return err
}

func (in *input) closeText() {
	for _, c := range in.closers {
		c.Close()
	}
	in.closers = nil
}

func (in *input) release() {
	if in.closeText(); in.files != nil {
		in.files.Close()
	}
	in.files, in.last, in.cut = nil, nil, ""
}

func (in *input) close() error {
	in.release()
	if in.seekable != nil && in.seekable != in.file {
		in.seekable.Close()
	}
	if in.file == nil {
		return nil
	}
	return in.file.Close()
}

// stickyReader repeats a reader's first error, which a Peek would otherwise use up.
type stickyReader struct {
	from io.Reader
	err  error
}

func (s *stickyReader) Read(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.from.Read(p)
	}
	return n, s.err
}

// explain words an error in reading. What it gives is never io.EOF.
func explain(err error) error {
	if textfile.IsCutShort(err) || errors.Is(err, io.EOF) {
		return errors.New("the file is cut short; copy it in full, or unpack it and pipe its whole lines through `head -n -1` into --trace -")
	}
	return err
}
