package control

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"flashemu/internal/base/usage"
)

type countArgs struct{ To int }

var (
	count = Verb[countArgs, string]{"count"}
	wait  = Verb[None, any]{"wait"}
)

func testVerbs(cancelled chan<- struct{}) Verbs {
	verbs := Verbs{}
	count.Handle(verbs, func(_ context.Context, args countArgs, progress Progress) (string, error) {
		if args.To < 0 {
			return "", errors.New("cannot count down")
		}
		for i := range args.To {
			progress(float64(i))
		}
		return "done", nil
	})
	wait.Handle(verbs, func(ctx context.Context, _ None, progress Progress) (any, error) {
		progress(0)
		<-ctx.Done()
		close(cancelled)
		return nil, ctx.Err()
	})
	return verbs
}

func start(t *testing.T, verbs Verbs) string {
	t.Helper()
	return startAt(t, filepath.Join(t.TempDir(), "c"), verbs)
}

func dial(t *testing.T, path string) *Client {
	t.Helper()
	c, err := Dial(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func startAt(t *testing.T, path string, verbs Verbs) string {
	t.Helper()
	l, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() { Serve(t.Context(), l, verbs) })
	t.Cleanup(serving.Wait)
	return path
}

func TestProgressResultAndErrors(t *testing.T) {
	path := start(t, testVerbs(nil))
	c := dial(t, path)
	var steps []float64
	answer, err := count.Stream(t.Context(), c, countArgs{3}, func(i float64) { steps = append(steps, i) })
	if err != nil || answer != "done" || !slices.Equal(steps, []float64{0, 1, 2}) {
		t.Errorf("%v, %q, %v", steps, answer, err)
	}
	if _, err := count.Call(t.Context(), path, countArgs{-1}); err == nil || usage.Is(err) {
		t.Errorf("a failure: %v", err)
	}
	_, missing := Dial(t.Context(), path+"x")
	for want, err := range map[string]error{
		"it has count, wait":  c.call(t.Context(), "jump", nil, nil, nil),
		"unknown field":       c.call(t.Context(), "count", map[string]int{"from": 1}, nil, nil),
		"no drive is running": missing,
	} {
		if !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestHangingUpCancelsTheVerb(t *testing.T) {
	cancelled := make(chan struct{})
	path := start(t, testVerbs(cancelled))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := wait.Stream(ctx, dial(t, path), None{}, func(float64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-cancelled
}

func TestLongRequestIsRefused(t *testing.T) {
	if _, _, err := testVerbs(nil).parse(strings.NewReader(strings.Repeat(" ", maxRequest+1))); !usage.Is(err) || !strings.Contains(err.Error(), "limit") {
		t.Errorf("got %v", err)
	}
}
