package usage

import (
	"cmp"
	"fmt"
)

// A SettingError says why a profile setting cannot work. The model raises it by key,
// and the profile reader adds where the user wrote that key.
type SettingError struct {
	// Key is the setting's name in a profile.
	Key string
	// Problem continues the sentence that begins with the key and its value.
	Problem string
}

func (e *SettingError) Error() string { return e.Key + " " + e.Problem }

// SettingErrorf makes a SettingError.
func SettingErrorf(key, format string, args ...any) error {
	return &SettingError{key, fmt.Sprintf(format, args...)}
}

// InRange gives a SettingError unless low ≤ v ≤ high. NaN is in no range.
func InRange[T cmp.Ordered](key string, v, low, high T) error {
	if v >= low && v <= high {
		return nil
	}
	return SettingErrorf(key, "is out of range; use %v to %v", low, high)
}
