package target

import (
	"context"
	"errors"
	"net"
	"syscall"
	"time"
)

const (
	// StartupWait covers a server that a script has just put in the background.
	StartupWait = 5 * time.Second
	redialEvery = 20 * time.Millisecond
)

// dial connects to a server, and tries again for up to wait while none listens.
func dial(ctx context.Context, network, place string, wait time.Duration) (net.Conn, error) {
	for deadline := time.Now().Add(wait); ; {
		conn, err := new(net.Dialer).DialContext(ctx, network, place)
		absent := errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED)
		if !absent || !time.Now().Before(deadline) {
			return conn, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(redialEvery):
		}
	}
}
