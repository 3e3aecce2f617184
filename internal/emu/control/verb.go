package control

import (
	"bytes"
	"context"
	"encoding/json"

	"flashemu/internal/base/usage"
)

// A Verb is one thing that a running drive can be asked: its name, the type A of
// its arguments and the type R of its result. Clients and the server both go
// through the Verb, so they cannot disagree on those.
type Verb[A, R any] struct{ Name string }

// None is the arguments or the result of a verb that has none.
type None struct{}

// A Route says which layer of a stack gets a verb: the highest that handles it.
type Route struct {
	Name string
	// Addressed says that the verb names or changes the addresses of the top device,
	// so no layer beneath may answer it. Such verbs run one at a time.
	Addressed bool
	// Rewrites says that it changes contents or addresses with no request, which a power
	// cut could not take back.
	Rewrites bool
	// Refusal is the error of a stack in which no layer answers.
	Refusal string
}

// Routes has one for each verb of a layer.
var Routes []Route

func layerVerb[A, R any](r Route) Verb[A, R] {
	Routes = append(Routes, r)
	return Verb[A, R]{r.Name}
}

// Call runs the verb on whichever drive has its control socket at path.
func (v Verb[A, R]) Call(ctx context.Context, path string, args A) (answer R, err error) {
	c, err := Dial(ctx, path)
	if err != nil {
		return answer, err
	}
	defer c.Close()
	return v.Ask(ctx, c, args)
}

// Ask runs the verb on the client's server.
func (v Verb[A, R]) Ask(ctx context.Context, c *Client, args A) (R, error) {
	return v.Stream(ctx, c, args, nil)
}

// Stream is Ask, and passes on the verb's progress. progress may be nil.
func (v Verb[A, R]) Stream(ctx context.Context, c *Client, args A, progress Progress) (answer R, err error) {
	err = c.call(ctx, v.Name, args, &answer, progress)
	return answer, err
}

// Progress is told a number now and then, whose meaning the verb gives.
type Progress = func(float64)

// Verbs is what a server or a layer can do, by name.
type Verbs map[string]Handler

// A Handler answers a verb. It runs on a goroutine of its own, may call progress
// from there, and must return soon after ctx ends.
type Handler func(ctx context.Context, args json.RawMessage, progress Progress) (any, error)

// Handle adds the verb to verbs, with run as its [Handler].
func (v Verb[A, R]) Handle(verbs Verbs, run func(ctx context.Context, args A, progress Progress) (R, error)) {
	verbs[v.Name] = func(ctx context.Context, raw json.RawMessage, progress Progress) (any, error) {
		var args A
		if len(raw) > 0 {
			strict := json.NewDecoder(bytes.NewReader(raw))
			strict.DisallowUnknownFields()
			if err := strict.Decode(&args); err != nil {
				return nil, usage.Errorf("arguments of %s: %w", v.Name, err)
			}
		}
		return run(ctx, args, progress)
	}
}
