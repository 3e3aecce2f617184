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
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/usage"
)

// IsSocket reports whether path is a Unix socket, and so names a running drive
// and not an image.
func IsSocket(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&os.ModeSocket != 0
}

// A Client talks to one server for its whole life. It holds the socket's inode, and
// a later server on the same path makes a new one. So what the client has learnt of
// the server, such as its [Identity], still holds when a verb arrives.
type Client struct {
	// Path is the control socket's, as it was given.
	Path   string
	socket *os.File
}

// Dial gives a client of the server whose control socket is at path now.
func Dial(ctx context.Context, path string) (*Client, error) {
	c, err := open(path)
	if err != nil {
		return nil, err
	}
	if err := c.checkSlot(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func open(path string) (*Client, error) {
	socket, err := os.OpenFile(path, unix.O_PATH, 0)
	if err != nil {
		return nil, notRunning(path, err)
	}
	return &Client{path, socket}, nil
}

// Close frees the client.
func (c *Client) Close() { c.socket.Close() }

func notRunning(path string, cause error) error {
	if errno, ok := errors.AsType[unix.Errno](cause); ok {
		cause = errno // The rest repeats the path.
	}
	return usage.Errorf("no drive is running at %s: %w", path, cause)
}

// connect goes through the descriptor, which also lifts the limit on the length of a
// socket's path.
func (c *Client) connect(ctx context.Context) (net.Conn, error) {
	defer runtime.KeepAlive(c.socket)
	dial := func(path string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", path) }
	conn, err := dial(fmt.Sprint("/proc/self/fd/", c.socket.Fd()))
	if errors.Is(err, unix.ENOENT) { // There is no /proc, as in a chroot.
		if conn, err = dial(c.Path); err == nil && !c.stillAtPath() {
			conn.Close()
			err = unix.ECONNREFUSED
		}
	}
	if err != nil {
		return nil, notRunning(c.Path, err)
	}
	return conn, nil
}

func (c *Client) stillAtPath() bool {
	now, err := os.Stat(c.Path)
	return err == nil && slices.Contains(FileIDs(c.socket), fileID(now))
}

// call runs a verb, and decodes its answer into result.
func (c *Client) call(ctx context.Context, verb string, args, result any, progress Progress) error {
	encoded, err := json.Marshal(args)
	if err != nil {
		return err
	}
	conn, err := c.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	if err := json.NewEncoder(conn).Encode(request{protocolVersion, verb, encoded}); err != nil {
		return fmt.Errorf("%s: %w", c.Path, err)
	}
	replies, err := expectJSON(conn, c.Path)
	for err == nil {
		var r reply
		var step float64
		switch err = replies.read(&r); {
		case err != nil:
			err = fmt.Errorf("%s: the drive stopped before it answered: %w", c.Path, err)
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
