package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"flashemu/internal/base/usage"
)

const (
	// maxClients bounds the connections served at once. Others wait their turn.
	maxClients = 64
	// patience is how long a client may take to send or to read one line.
	patience = 10 * time.Second
)

// Serve answers clients of l until ctx ends. It then closes l and waits for
// the verbs under way.
func Serve(ctx context.Context, l net.Listener, verbs Verbs) {
	var clients sync.WaitGroup
	defer clients.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	slots := make(chan struct{}, maxClients)
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // Out of descriptors, which passes.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		slots <- struct{}{}
		clients.Go(func() {
			defer func() { <-slots }()
			verbs.answer(ctx, conn)
		})
	}
}

func (verbs Verbs) answer(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	send := func(r reply) {
		_ = conn.SetWriteDeadline(time.Now().Add(patience))
		if json.NewEncoder(conn).Encode(r) != nil {
			cancel()
		}
	}

	_ = conn.SetReadDeadline(time.Now().Add(patience))
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	run, args, err := verbs.parse(conn)
	var answer any
	if err == nil {
		_ = conn.SetReadDeadline(time.Time{})
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			cancel()
		}()
		answer, err = run(ctx, args, func(step float64) {
			if encoded, err := json.Marshal(step); err == nil {
				send(reply{Progress: encoded})
			}
		})
	}
	var last reply
	if err == nil {
		last.Result, err = json.Marshal(answer)
	}
	if err != nil {
		last = reply{Error: err.Error(), Usage: usage.Is(err)}
	}
	send(last)
}

func (verbs Verbs) parse(r io.Reader) (Handler, json.RawMessage, error) {
	var req request
	if err := newLineReader(r, maxRequest).read(&req); err != nil {
		return nil, nil, usage.Errorf("bad control request: %w", err)
	}
	if req.Version > protocolVersion {
		return nil, nil, usage.Errorf("control protocol version %d is newer than this server's %d", req.Version, protocolVersion)
	}
	run, known := verbs[req.Verb]
	if !known {
		names := strings.Join(slices.Sorted(maps.Keys(verbs)), ", ")
		return nil, nil, usage.Errorf("%s %.40q; it has %s", unknownVerb, req.Verb, names)
	}
	return run, req.Args, nil
}
