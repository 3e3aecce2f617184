package trace

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"flashemu/device"
	"flashemu/internal/base/usage"
)

// A LatencyLog writes what fio's write_lat_log does with log_offset=1: a line of
// milliseconds, latency in ns, direction, bytes, offset and priority for each request.
type LatencyLog struct {
	file *os.File
	out  *bufio.Writer
}

var latencyLine = regexp.MustCompile(`^\d+, \d+, [012], \d+, \d+`)

// CheckLatencyLog refuses a path where a log would destroy anything but an earlier
// log, or has no folder to go in. It changes nothing.
func CheckLatencyLog(path string) error {
	info, err := os.Stat(path)
	switch {
	case path == "" || path == "-":
		return usage.Errorf("--latency-log needs a file, as the results go to standard output")
	case err != nil:
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return usage.Errorf("--latency-log: %w", err)
		}
		return nil
	case info.Mode()&(os.ModeNamedPipe|os.ModeCharDevice) != 0, info.Mode().IsRegular() && (info.Size() == 0 || isLatencyLog(path)):
		return nil
	}
	return usage.Errorf("--latency-log: %s exists and is not a latency log; remove it, or name another file", path)
}

func isLatencyLog(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	head := make([]byte, 128)
	n, _ := file.Read(head) // What cannot be read is no log.
	return latencyLine.Match(head[:n])
}

// CreateLatencyLog starts a log at a path that CheckLatencyLog has passed.
func CreateLatencyLog(path string) (*LatencyLog, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return nil, usage.Errorf("--latency-log: %w", err)
	}
	return &LatencyLog{file, bufio.NewWriterSize(file, 64<<10)}, nil
}

var fioDirections = [...]int64{device.Read: 0, device.Write: 1, device.Trim: 2}

// Add logs a request that completed at the given time. Like fio, it leaves out flushes.
func (l *LatencyLog) Add(at, latency time.Duration, op device.Op, offset, bytes int64) {
	if op == device.Flush {
		return
	}
	line := l.out.AvailableBuffer()
	for _, n := range [...]int64{at.Milliseconds(), int64(latency), fioDirections[op], bytes, offset} {
		line = append(strconv.AppendInt(line, n, 10), ", "...)
	}
	_, _ = l.out.Write(append(line, "0\n"...)) // Close gives the error.
}

// Close writes the rest of the log, and gives the error if it is incomplete.
func (l *LatencyLog) Close() error {
	if err := cmp.Or(l.out.Flush(), l.file.Close()); err != nil {
		return fmt.Errorf("the latency log is incomplete: %w", err)
	}
	return nil
}
