package image

import (
	"path/filepath"
	"testing"
)

// Two containers, or a killed process and a later one, may have the same process ID.
func TestOneProcessCreatesTwoImagesAtOnce(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"a", "b"} {
		im, err := Create(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		defer im.Abandon()
	}
}
