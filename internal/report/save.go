package report

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"flashemu/internal/base/usage"
)

// signature stands near the top of every report.
const signature = `<meta name="generator" content="flashgauge report">`

// Save writes page to path, whole or not at all. It replaces an earlier report
// or an empty file, and nothing else: a mistyped -o must not destroy a result.
func Save(path string, page []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := replaceable(path); err != nil {
		return err
	}
	temp := filepath.Join(filepath.Dir(path), ".report-"+rand.Text())
	err := os.WriteFile(temp, page, 0o666)
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err == nil {
		return nil
	}
	_ = os.Remove(temp) // It may never have been made.
	if errors.Is(err, fs.ErrNotExist) {
		return usage.Errorf("cannot write %s: there is no folder %s", path, filepath.Dir(path))
	}
	return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
}

func replaceable(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return usage.Wrap(err)
	case !info.Mode().IsRegular():
		return usage.Errorf("%s is not a plain file; give -o a file's name, or - for standard output", path)
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	head, err := io.ReadAll(io.LimitReader(f, 512))
	if err == nil && len(head) > 0 && !bytes.Contains(head, []byte(signature)) {
		return usage.Errorf("%s exists and is not a report; remove it, or give -o another name", path)
	}
	return err
}
