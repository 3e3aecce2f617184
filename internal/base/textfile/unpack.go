package textfile

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"flashemu/internal/base/units"
)

const (
	// MaxLayers bounds wrappers inside wrappers. A .tgz of .gz files has three.
	MaxLayers = 6
	// maxWindow is the most memory that zstd may ask for, and maxZip the longest zip
	// archive, which is read whole as its index comes last.
	maxWindow = 128 << 20
	maxZip    = 256 * units.MiB
	// headSize reaches past the mark in a tar header.
	headSize = 512
)

// ErrLimit is in the error of an Unpacker that has reached its Limit.
var ErrLimit = errors.New("more than the limit")

// packingMarks tells a wrapper by a file's first bytes, written in hexadecimal.
var packingMarks = []struct {
	name string
	mark *regexp.Regexp
}{
	{"gzip", regexp.MustCompile(`^1f8b08`)},
	{"bzip2", regexp.MustCompile(`^425a683.(314159265359|177245385090)`)},
	{"zstd", regexp.MustCompile(`^(28b52ffd|502a4d18)`)},
	{"zip", regexp.MustCompile(`^504b0304`)},
	{"xz", regexp.MustCompile(`^fd377a585a00`)},
	{"lz4", regexp.MustCompile(`^04224d18`)},
	{"7z", regexp.MustCompile(`^377abcaf271c`)},
	{"tar", regexp.MustCompile(`^.{514}7573746172(00|202000)`)},
}

// Packing names the compression or archive format of a file that starts with head,
// or gives "" for a plain file.
func Packing(head []byte) string {
	digits := fmt.Sprintf("%x", head[:min(len(head), headSize)])
	for _, p := range packingMarks {
		if p.mark.MatchString(digits) {
			return p.name
		}
	}
	return ""
}

// An Unpacker takes files out of their compression and archives.
type Unpacker struct {
	// Limit bounds the bytes that come out of all wrappers together.
	Limit int64
	// Visit is given each plain file by Unpack.
	Visit func(name string, r io.Reader, member bool) error

	unpacked int64
}

// A File is a stream with a name. That of an archive is a Member, and has its path in
// there after the archive's name.
type File struct {
	io.Reader
	Name   string
	Member bool
}

// Files gives the plain files in a stream, one after another.
type Files struct {
	by *Unpacker
	// open has the stream, and then the wrappers that are being read, outermost first.
	open []wrapper
}

// A wrapper gives the files that are directly in it, and then io.EOF.
type wrapper struct {
	next  func() (File, error)
	close func() error
}

// Unpack visits the files in r. Its errors name the file.
func (u *Unpacker) Unpack(name string, r io.Reader) error {
	files := u.Open(name, r)
	defer files.Close()
	for {
		f, err := files.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err == nil {
			err = u.Visit(f.Name, f.Reader, f.Member)
		}
		if err != nil {
			return err
		}
	}
}

// Open starts on the files in r, for a caller that takes them at its own pace.
func (u *Unpacker) Open(name string, r io.Reader) *Files {
	return &Files{u, []wrapper{{next: once(File{Reader: r, Name: name})}}}
}

// Next gives a file that is good until the next call, or io.EOF. Its errors name the file.
func (fs *Files) Next() (File, error) {
	for len(fs.open) > 0 {
		f, err := fs.open[len(fs.open)-1].next()
		if errors.Is(err, io.EOF) {
			fs.closeInnermost()
			continue
		} else if err != nil {
			return File{}, err
		}
		packing, err := f.sniff()
		switch {
		case err != nil:
			return File{}, named(f.Name, err)
		case packing == "":
			return f, nil
		case len(fs.open) > MaxLayers:
			return File{}, fmt.Errorf("%s is compressed or archived more than the limit of %d times over", f.Name, MaxLayers)
		}
		w, err := fs.by.unwrap(packing, f)
		if err != nil {
			return File{}, named(f.Name, err)
		}
		fs.open = append(fs.open, w)
	}
	return File{}, io.EOF
}

// Close releases the decompressors. It leaves the stream itself open.
func (fs *Files) Close() {
	for len(fs.open) > 0 {
		fs.closeInnermost()
	}
}

func (fs *Files) closeInnermost() {
	last := len(fs.open) - 1
	if w := fs.open[last]; w.close != nil {
		_ = w.close() // Reading has given any error.
	}
	fs.open = fs.open[:last]
}

// sniff gives the file's Packing, and leaves all of it to be read.
func (f *File) sniff() (string, error) {
	if bare, ok := f.Reader.(*os.File); ok { // ReadAll refuses a long file sooner if it gets it bare.
		head := make([]byte, headSize)
		at, _ := bare.Seek(0, io.SeekCurrent) // A pipe fails here, and again below.
		if n, _ := bare.ReadAt(head, at); n > 0 && Packing(head[:n]) == "" {
			return "", nil
		}
	}
	buffered := bufio.NewReader(f.Reader)
	head, err := buffered.Peek(headSize)
	// What there is of a member that is cut short may be of use. The error comes again.
	if errors.Is(err, io.EOF) || f.Member && len(head) > 0 && IsCutShort(err) {
		err = nil
	}
	f.Reader = buffered
	return Packing(head), err
}

func once(f File) func() (File, error) {
	given := false
	return func() (File, error) {
		if given {
			return File{}, io.EOF
		}
		given = true
		return f, nil
	}
}

func (u *Unpacker) unwrap(packing string, f File) (wrapper, error) {
	switch packing {
	case "tar":
		return untar(f), nil
	case "zip":
		return u.unzip(f)
	}
	plain, err := decompress(packing, f.Reader)
	if err != nil {
		return wrapper{}, err
	}
	f.Reader = &countedReader{from: plain, by: u}
	return wrapper{once(f), plain.Close}, nil
}

func decompress(packing string, r io.Reader) (io.ReadCloser, error) {
	switch packing {
	case "gzip":
		return gzip.NewReader(r)
	case "bzip2":
		return io.NopCloser(bzip2.NewReader(r)), nil
	case "zstd":
		z, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		return z.IOReadCloser(), nil
	}
	command := packing + " -dc"
	if packing == "7z" {
		command = "7z x -so"
	}
	return nil, fmt.Errorf("%s is not supported; unpack it, or pipe it through `%s` and give - as the file", packing, command)
}

func member(archive File, name string, r io.Reader) File {
	return File{r, archive.Name + path.Clean("/"+name), true}
}

func untar(f File) wrapper {
	archive := tar.NewReader(f)
	return wrapper{next: func() (File, error) {
		for {
			header, err := archive.Next()
			if errors.Is(err, io.EOF) {
				if _, err = io.Copy(io.Discard, f.Reader); err == nil { // A compressor's checksum comes last.
					return File{}, io.EOF
				}
			}
			if err != nil {
				return File{}, named(f.Name, err)
			}
			if header.Typeflag == tar.TypeReg || header.Typeflag == tar.TypeGNUSparse {
				return member(f, header.Name, archive), nil
			}
		}
	}}
}

func (u *Unpacker) unzip(f File) (wrapper, error) {
	whole, err := io.ReadAll(io.LimitReader(f, maxZip+1))
	if err != nil {
		return wrapper{}, err
	}
	if int64(len(whole)) > maxZip {
		return wrapper{}, fmt.Errorf("the zip archive is longer than the limit of %s; unpack it", units.Size(maxZip))
	}
	archive, err := zip.NewReader(bytes.NewReader(whole), int64(len(whole)))
	if err != nil {
		return wrapper{}, err
	}
	left := slices.DeleteFunc(archive.File, func(z *zip.File) bool { return !z.Mode().IsRegular() })
	return wrapper{next: func() (File, error) {
		if len(left) == 0 {
			return File{}, io.EOF
		}
		plain, err := left[0].Open() // It holds only memory, so it need not be closed.
		inner := member(f, left[0].Name, &countedReader{from: plain, by: u})
		left = left[1:]
		return inner, named(inner.Name, err)
	}}, nil
}

// A countedReader holds a wrapper's output to the Limit. It repeats its first error,
// which a Peek would otherwise use up.
type countedReader struct {
	from io.Reader
	by   *Unpacker
	err  error
}

func (c *countedReader) Read(p []byte) (n int, err error) {
	if c.err == nil {
		n, c.err = c.from.Read(p)
	}
	if c.by.unpacked += int64(n); c.by.unpacked > c.by.Limit {
		c.err = fmt.Errorf("it unpacks to %w of %s", ErrLimit, units.Size(c.by.Limit))
	} else if errors.Is(c.err, io.ErrUnexpectedEOF) {
		c.err = errCutShort
	}
	return n, c.err
}

var errCutShort = errors.New("the file is cut short; was it copied in full?")

// IsCutShort reports whether err is of a wrapper that ended early.
func IsCutShort(err error) bool {
	return errors.Is(err, errCutShort) || errors.Is(err, io.ErrUnexpectedEOF)
}

// named never gives io.EOF, which would pass for the last file's end.
func named(name string, err error) error {
	if IsCutShort(err) || errors.Is(err, io.EOF) {
		err = errCutShort
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
