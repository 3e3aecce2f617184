// Package setting is the error of a profile setting that cannot work. The model
// raises it by key, and the profile reader adds where the user wrote that key.
package setting

import (
	"cmp"
	"fmt"
)

// An Error says why a setting cannot work.
type Error struct {
	// Key is the setting's name in a profile.
	Key string
	// Problem continues the sentence that begins with the key and its value.
	Problem string
}

func (e *Error) Error() string { return e.Key + " " + e.Problem }

// Errorf makes an Error.
func Errorf(key, format string, args ...any) error {
	return &Error{key, fmt.Sprintf(format, args...)}
}

// InRange gives an Error unless low ≤ v ≤ high. NaN is in no range.
func InRange[T cmp.Ordered](key string, v, low, high T) error {
	if v >= low && v <= high {
		return nil
	}
	return Errorf(key, "is out of range; use %v to %v", low, high)
}

// First gives the first error that is not nil.
func First(errs ...error) error { return cmp.Or(errs...) }
