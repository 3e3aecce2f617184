package aging

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/workload/load"
)

// Verb ages a running drive. Its progress is the share done.
var Verb = control.Verb[Request, Outcome]{Name: "age"}

// Live ages a running drive. The plan's load must come from AddLoadFlags, or be the
// default. progress may be nil.
func Live(ctx context.Context, server *control.Client, plan Plan, member *int, progress func(done float64)) (o Outcome, err error) {
	err = WithTraceFile(ctx, &plan.Load, func() error {
		request := Request{Plan: plan, LoadArgs: plan.Load.Args(), Seed: plan.Load.Seed, Member: member}
		if plan.Load.Trace != "" {
			request.LoadArgs = append(request.LoadArgs, "--trace="+plan.Load.Trace)
		}
		o, err = Verb.Stream(ctx, server, request, progress)
		return err
	})
	return o, err
}

// WithTraceFile runs f while spec's trace, if it has one, is the absolute path of
// a regular file, which any process can open any number of times. A trace from a
// pipe is copied for that.
func WithTraceFile(ctx context.Context, spec *load.Spec, f func() error) error {
	given := spec.Trace
	if given == "" {
		return f()
	}
	defer func() { spec.Trace = given }()
	path, copied, err := regularFile(ctx, spec)
	if copied {
		defer func() { _ = os.Remove(path) }() // At worst it stays in the temporary folder.
	}
	if err != nil {
		return err
	}
	spec.Trace = path
	if err = f(); err == nil || !strings.Contains(err.Error(), path) {
		return err
	}
	name := given
	if given == "-" {
		name = "standard input"
	}
	renamed := errors.New(strings.ReplaceAll(err.Error(), path, name))
	if usage.Is(err) {
		return usage.Wrap(renamed)
	}
	return renamed
}

func regularFile(ctx context.Context, spec *load.Spec) (path string, copied bool, err error) {
	from := spec.Stdin
	if from == nil {
		from = os.Stdin
	}
	if spec.Trace != "-" {
		file, err := os.Open(spec.Trace)
		if err != nil {
			return "", false, usage.Errorf("reading the trace: %w", err)
		}
		defer file.Close()
		// A link like /dev/stdin leads elsewhere in another process.
		path, err = filepath.EvalSymlinks(spec.Trace)
		if info, statErr := file.Stat(); err == nil && statErr == nil && (info.Mode().IsRegular() || info.IsDir()) {
			path, err = filepath.Abs(path)
			return path, false, err
		}
		from = file
	}
	to, err := os.CreateTemp("", "flashemu-trace-")
	if err != nil {
		return "", false, fmt.Errorf("keeping a copy of the trace: %w; set TMPDIR to a writable directory", err)
	}
	defer to.Close()
	done := make(chan error, 1)
	go func() { // A read of standard input cannot be interrupted.
		_, err := io.Copy(to, from)
		done <- err
	}()
	select {
	case <-ctx.Done():
		err = ctx.Err()
	case err = <-done:
	}
	if err != nil {
		err = fmt.Errorf("keeping a copy of the trace: %w", err)
	}
	return to.Name(), true, err
}
