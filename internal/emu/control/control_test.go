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

func testVerbs(cancelled chan<- struct{}) Verbs {
	verbs := Verbs{}
	Handle(verbs, "count", func(_ context.Context, args countArgs, progress func(any)) (any, error) {
		if args.To < 0 {
			return nil, errors.New("cannot count down")
		}
		for i := range args.To {
			progress(i)
		}
		return "done", nil
	})
	Handle(verbs, "wait", func(ctx context.Context, _ struct{}, progress func(any)) (any, error) {
		progress(0)
		<-ctx.Done()
		close(cancelled)
		return nil, ctx.Err()
	})
	return verbs
}

func start(t *testing.T, verbs Verbs) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "c")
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
	var steps []int
	var answer string
	err := Stream(t.Context(), path, "count", countArgs{3}, &answer, func(i int) { steps = append(steps, i) })
	if err != nil || answer != "done" || !slices.Equal(steps, []int{0, 1, 2}) {
		t.Errorf("%v, %q, %v", steps, answer, err)
	}
	if err := Call(t.Context(), path, "count", countArgs{-1}, nil); err == nil || usage.Is(err) {
		t.Errorf("a failure: %v", err)
	}
	for want, err := range map[string]error{
		"it has count, wait":  Call(t.Context(), path, "jump", nil, nil),
		"unknown field":       Call(t.Context(), path, "count", map[string]int{"from": 1}, nil),
		"no drive is running": Call(t.Context(), path+"x", "count", nil, nil),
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
	if err := Stream(ctx, path, "wait", nil, nil, func(int) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	<-cancelled
}

func TestLongRequestIsRefused(t *testing.T) {
	if _, _, err := testVerbs(nil).parse(strings.NewReader(strings.Repeat(" ", maxRequest+1))); !usage.Is(err) || !strings.Contains(err.Error(), "limit") {
		t.Errorf("got %v", err)
	}
}
