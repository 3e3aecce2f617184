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
	// Visit is given each plain file. That of an archive is a member, and has its
	// path in there after the archive's name.
	Visit func(name string, r io.Reader, member bool) error

	unpacked int64
}

// Unpack visits the files in r. Its errors name the file.
func (u *Unpacker) Unpack(name string, r io.Reader) error {
	if f, ok := r.(*os.File); ok { // ReadAll refuses a long file sooner if it gets it bare.
		head := make([]byte, headSize)
		at, _ := f.Seek(0, io.SeekCurrent) // A pipe fails here, and again below.
		if n, _ := f.ReadAt(head, at); n > 0 && Packing(head[:n]) == "" {
			return u.Visit(name, f, false)
		}
	}
	return u.unpack(name, r, 0, false)
}

func (u *Unpacker) unpack(name string, r io.Reader, layers int, member bool) error {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(headSize)
	packing := Packing(head)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return named(name, err)
	case packing == "":
		return u.Visit(name, buffered, member)
	case layers == MaxLayers:
		return fmt.Errorf("%s is compressed or archived more than the limit of %d times over", name, MaxLayers)
	case packing == "tar":
		return u.untar(name, buffered, layers+1)
	case packing == "zip":
		return u.unzip(name, buffered, layers+1)
	}
	plain, err := decompress(packing, buffered)
	if err != nil {
		return named(name, err)
	}
	defer plain.Close()
	return u.unpack(name, &countedReader{from: plain, by: u}, layers+1, member)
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
	return nil, fmt.Errorf("%s is not supported; unpack it, or pipe it through `%[1]s -dc` and give - as the file", packing)
}

func (u *Unpacker) untar(name string, r io.Reader, layers int) error {
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			_, err = io.Copy(io.Discard, r) // A compressor's checksum comes last.
			return named(name, err)
		}
		if err != nil {
			return named(name, err)
		}
		if header.Typeflag == tar.TypeReg {
			if err := u.unpack(name+path.Clean("/"+header.Name), archive, layers, true); err != nil {
				return err
			}
		}
	}
}

func (u *Unpacker) unzip(name string, r io.Reader, layers int) error {
	whole, err := io.ReadAll(io.LimitReader(r, maxZip+1))
	if err != nil {
		return named(name, err)
	}
	if int64(len(whole)) > maxZip {
		return fmt.Errorf("%s is a zip archive longer than the limit of %s; unpack it", name, units.Size(maxZip))
	}
	archive, err := zip.NewReader(bytes.NewReader(whole), int64(len(whole)))
	if err != nil {
		return named(name, err)
	}
	for _, f := range archive.File {
		if !f.Mode().IsRegular() {
			continue
		}
		inner := name + path.Clean("/"+f.Name)
		plain, err := f.Open()
		if err != nil {
			return named(inner, err)
		}
		if err := errors.Join(u.unpack(inner, &countedReader{from: plain, by: u}, layers, true), plain.Close()); err != nil {
			return err
		}
	}
	return nil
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

func named(name string, err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCutShort
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
