package crashtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
	"unicode"
)

// outputTail is how much of a failed command's output is shown.
const outputTail = 4 << 10

var errTimeLimit = errors.New("did not end within --timeout")

// A shell runs commands, each in a process group of its own that ends with it.
type shell struct {
	folder  string
	env     []string
	timeout time.Duration
}

// run takes the files for standard input, output and error, of which any may be nil.
func (s *shell) run(ctx context.Context, files [3]*os.File, args ...string) error {
	limited, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	cmd := exec.CommandContext(limited, args[0], args[1:]...)
	if files[0] != nil {
		cmd.Stdin = files[0]
	}
	cmd.Stdout, cmd.Stderr = files[1], files[2]
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), s.env...), &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	err := cmd.Wait()
	_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // Most often nothing is left.
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil && limited.Err() != nil:
		return fmt.Errorf("%w %v", errTimeLimit, s.timeout)
	case err != nil:
		return fmt.Errorf("ended with %w", err)
	}
	return nil
}

// capture runs a command, and gives the end of what it printed if it fails. input may be nil.
func (s *shell) capture(ctx context.Context, input *os.File, args ...string) (output string, err error) {
	file, err := s.tempFile()
	if err != nil {
		return "", err
	}
	defer file.Close()
	if err = s.run(ctx, [3]*os.File{input, file, file}, args...); err == nil {
		return "", nil
	}
	size, _ := file.Seek(0, io.SeekEnd) // Without a size there is no output to show.
	text := make([]byte, min(size, outputTail))
	n, _ := file.ReadAt(text, size-int64(len(text)))
	return strings.TrimSpace(printable(string(text[:n]))), err
}

// tool runs one of the system's programs.
func (s *shell) tool(ctx context.Context, args ...string) error {
	output, err := s.capture(ctx, nil, args...)
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("%s %w: %s", args[0], err, output)
	}
	return err
}

// tempFile gives a file with no name.
func (s *shell) tempFile() (*os.File, error) {
	file, err := os.CreateTemp(s.folder, "")
	if err != nil {
		return nil, err
	}
	return file, os.Remove(file.Name())
}

// printable makes a command's output safe for a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' {
			return ' '
		}
		return r
	}, text)
}
