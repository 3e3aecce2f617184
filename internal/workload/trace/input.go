package trace

import (
	"archive/tar"
	"bufio"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

const (
	// maxLayers bounds wrappers inside wrappers. A .tgz of .gz files has three.
	maxLayers = 6
	// maxWindow is the most memory that zstd may ask for; its own tool's default.
	maxWindow = 128 << 20

	tarBlock, tarMagicAt = 512, 257
)

// unreadable holds the first bytes of files that need another tool first.
var unreadable = []struct{ magic, advice string }{
	{"\xfd7zXZ\x00", "xz is not supported; pipe it through `xz -dc` into --trace -"},
	{"PK\x03\x04", "zip is not supported; pipe it through `unzip -p` into --trace -"},
	{"\x04\x22\x4d\x18", "lz4 is not supported; pipe it through `lz4 -dc` into --trace -"},
	{"7z\xbc\xaf\x27\x1c", "7z is not supported; pipe it through `7z x -so` into --trace -"},
	{"\x07\x74\x61\x65", "this is blktrace's binary output; pipe it through `blkparse -i -` into --trace -"},
}

// input unwraps a file, through compression and tar archives, into the text files
// that it holds.
type input struct {
	name string
	// file is nil for standard input.
	file *os.File
	from io.Reader
	// seekable holds the whole input once it has been read, if it can be rewound.
	seekable *os.File

	started bool
	// archives are the open tar files, outermost first.
	archives []archive
	// closers is what to close when the present text ends.
	closers []io.Closer
	// last is the text that next gave last.
	last *text
	// cut names the file, or the archive, within which a tar that is cut short ends.
	cut string
}

type archive struct {
	*tar.Reader
	name    string
	stream  io.Reader
	layers  int
	closers []io.Closer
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
	if in.last != nil && in.last.cut {
		in.cut = in.last.name
	}
	for in.cut == "" {
		closeAll(in.closers)
		in.closers = nil
		name, stream, layers, err := in.nextStream()
		if err != nil {
			return nil, err
		}
		switch in.last, err = in.unwrap(name, stream, layers); {
		case len(in.archives) > 0 && isCut(err):
			in.cut = name
		case err != nil:
			return nil, fmt.Errorf("%s: %w", name, explain(err))
		case in.last != nil:
			return in.last, nil
		}
	}
	return nil, io.EOF
}

func (in *input) nextStream() (name string, stream io.Reader, layers int, err error) {
	if !in.started {
		in.started = true
		return in.name, in.from, 0, nil
	}
	for len(in.archives) > 0 {
		a := in.archives[len(in.archives)-1]
		header, err := a.Next()
		if errors.Is(err, io.EOF) {
			_, err = io.Copy(io.Discard, a.stream) // A compressor's checksum comes last.
			closeAll(a.closers)
			in.archives = in.archives[:len(in.archives)-1]
		} else if err == nil && header.FileInfo().Mode().IsRegular() && header.Size > 0 {
			return a.name + "/" + strings.TrimPrefix(header.Name, "./"), a.Reader, a.layers, nil
		}
		if isCut(err) {
			in.cut = a.name
			break
		} else if err != nil {
			return "", nil, 0, fmt.Errorf("%s: %w", a.name, explain(err))
		}
	}
	return "", nil, 0, io.EOF
}

// unwrap gives the text in stream, or nil if it has opened an archive.
func (in *input) unwrap(name string, stream io.Reader, layers int) (*text, error) {
	for ; layers <= maxLayers; layers++ {
		buffered := bufio.NewReaderSize(&stickyReader{from: stream}, MaxLine)
		peeked, _ := buffered.Peek(tarBlock) // The error comes again.
		head := string(peeked)
		switch {
		case strings.HasPrefix(head, "\x1f\x8b"):
			z, err := gzip.NewReader(buffered)
			if err != nil {
				return nil, err
			}
			stream = z
		case len(head) >= 10 && head[:3] == "BZh" && (head[4:10] == "1AY&SY" || head[4] == 0x17):
			stream = bzip2.NewReader(buffered)
		case strings.HasPrefix(head, "\x28\xb5\x2f\xfd") || strings.HasPrefix(head, "\x50\x2a\x4d\x18"): // pzstd's start.
			z, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
			if err != nil {
				return nil, err
			}
			in.closers = append(in.closers, z.IOReadCloser())
			stream = z
		case len(head) == tarBlock && strings.HasPrefix(head[tarMagicAt:], "ustar") && strings.Contains(head, "\x00"):
			in.archives = append(in.archives, archive{tar.NewReader(buffered), name, buffered, layers + 1, in.closers})
			in.closers = nil
			return nil, nil
		default:
			for _, kind := range unreadable {
				if strings.HasPrefix(head, kind.magic) {
					return nil, errors.New(kind.advice)
				}
			}
			return newText(name, buffered, len(in.archives) > 0)
		}
	}
	return nil, fmt.Errorf("compressed or archived more than the limit of %d times over", maxLayers)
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
	in.started, in.from = false, in.seekable
	_, err := in.seekable.Seek(0, io.SeekStart)
	return err
}

func (in *input) release() {
	closeAll(in.closers)
	for _, a := range in.archives {
		closeAll(a.closers)
	}
	in.closers, in.archives, in.last, in.cut = nil, nil, nil, ""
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

func closeAll(closers []io.Closer) {
	for _, c := range closers {
		c.Close()
	}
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

func isCut(err error) bool { return errors.Is(err, io.ErrUnexpectedEOF) }

// explain words an error in reading. What it gives is never io.EOF.
func explain(err error) error {
	if isCut(err) || errors.Is(err, io.EOF) {
		return errors.New("the file is cut short; copy it in full, or unpack it and pipe its whole lines through `head -n -1` into --trace -")
	}
	return err
}
