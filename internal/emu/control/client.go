package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"flashemu/internal/base/usage"
)

// IsSocket reports whether path is a Unix socket, and so names a running drive
// and not an image.
func IsSocket(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&os.ModeSocket != 0
}

// call runs a verb, and decodes its answer into result.
func call(ctx context.Context, path, verb string, args, result any, progress Progress) error {
	encoded, err := json.Marshal(args)
	if err != nil {
		return err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return usage.Errorf("no drive is running at %s: %w", path, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	if err := json.NewEncoder(conn).Encode(request{protocolVersion, verb, encoded}); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	replies, err := expectJSON(conn, path)
	for err == nil {
		var r reply
		var step float64
		switch err = replies.read(&r); {
		case err != nil:
			err = fmt.Errorf("%s: the drive stopped before it answered: %w", path, err)
		case r.Usage:
			return usage.Wrap(errors.New(r.Error))
		case r.Error != "":
			return errors.New(r.Error)
		case r.Progress == nil:
			return json.Unmarshal(r.Result, result)
		case progress != nil:
			if err = json.Unmarshal(r.Progress, &step); err == nil {
				progress(step)
			}
		}
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

// expectJSON tells a control socket from the NBD socket beside it, whose
// greeting holds no line end to wait for.
func expectJSON(conn io.Reader, path string) (lineReader, error) {
	buffered := bufio.NewReader(conn)
	if first, err := buffered.Peek(1); err == nil && first[0] != '{' {
		return lineReader{}, usage.Errorf("%s is not a control socket; use the control path that serve printed", path)
	}
	return newLineReader(buffered, maxReply), nil
}
