// Package usage marks an error as caused by the user's command line or input,
// which ends a command with status 2 instead of 1.
package usage

import (
	"errors"
	"fmt"
)

type marked struct{ error }

func (m marked) Unwrap() error { return m.error }

// Errorf is fmt.Errorf for an error in usage or input.
func Errorf(format string, args ...any) error { return marked{fmt.Errorf(format, args...)} }

// Wrap marks err as an error in usage or input. It returns nil for nil.
func Wrap(err error) error {
	if err == nil {
		return nil
	}
	return marked{err}
}

// Is reports whether err, or an error that it wraps, is marked.
func Is(err error) bool { return errors.As(err, new(marked)) }
