package textfile

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// pack wraps text. An archive holds it as d/f. Writing to memory cannot fail.
func pack(packing, text string) string {
	var out bytes.Buffer
	var w io.Writer
	var closer io.Closer
	switch packing {
	case "gzip":
		z := gzip.NewWriter(&out)
		w, closer = z, z
	case "zstd":
		z, _ := zstd.NewWriter(&out)
		w, closer = z, z
	case "zip":
		z := zip.NewWriter(&out)
		w, _ = z.Create("d/f")
		closer = z
	case "tar":
		z := tar.NewWriter(&out)
		_ = z.WriteHeader(&tar.Header{Name: "./d/f", Size: int64(len(text))})
		w, closer = z, z
	}
	_, _ = io.WriteString(w, text)
	_ = closer.Close()
	return out.String()
}

func unpack(packed string) (seen string, err error) {
	u := Unpacker{Limit: 1 << 16, Visit: func(name string, r io.Reader, member bool) error {
		text, err := io.ReadAll(r)
		seen += fmt.Sprintf("%s %v %.5s", name, member, text)
		return err
	}}
	err = u.Unpack("a", strings.NewReader(packed))
	return seen, err
}

func TestUnpack(t *testing.T) {
	const bzip2 = "BZh91AY&SY\x19\x93\x9b\x6b\x00\x00\x00\x01\x00\x20\x00\x20\x00\x21\x18\x46\x82\xee\x48\xa7\x0a\x12\x03\x32\x73\x6d\x60"
	for packed, want := range map[string]string{
		"text": "a false text", pack("gzip", "text"): "a false text", bzip2: "a false a",
		pack("zstd", pack("tar", pack("gzip", "text"))): "a/d/f true text",
		pack("zip", pack("tar", "text")):                "a/d/f/d/f true text",
	} {
		if seen, err := unpack(packed); seen != want || err != nil {
			t.Errorf("%.10q gives %q, %v; want %q", packed, seen, err, want)
		}
	}
}

func TestUnpackRefuses(t *testing.T) {
	deep := "text"
	for range MaxLayers + 1 {
		deep = pack("gzip", deep)
	}
	whole := pack("gzip", pack("tar", "text"))
	for packed, want := range map[string]string{deep: "limit of 6 times", whole[:len(whole)-4]: "cut short", "\xfd7zXZ\x00": "xz -dc"} {
		if _, err := unpack(packed); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.10q gives %v, want %q", packed, err, want)
		}
	}
	for _, packing := range []string{"gzip", "zip"} {
		if _, err := unpack(pack(packing, strings.Repeat("x", 1<<17))); !errors.Is(err, ErrLimit) {
			t.Errorf("%s past the limit gives %v", packing, err)
		}
	}
}

func FuzzUnpack(f *testing.F) {
	for _, packing := range []string{"gzip", "zstd", "zip", "tar"} {
		f.Add(pack(packing, pack("tar", "text")))
	}
	f.Fuzz(func(t *testing.T, packed string) {
		if seen, _ := unpack(packed); seen != "" && seen[0] != 'a' {
			t.Fatalf("%q is not under the archive's name", seen)
		}
	})
}
