package profile

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"flashemu/internal/base/units"
)

// maxText is the longest name or description, in bytes.
const maxText = 500

// A field is a setting's place in a Profile. A file's values are turned to text
// first, so that they and --set are read by the same code.
type field struct {
	parse func(string) error
	// value gives what parse reads back, in a type that TOML and JSON have.
	value func() any
}

func newField[T, V any](target *T, parse func(string) (T, error), value func(T) V) field {
	return field{
		parse: func(s string) error {
			v, err := parse(s)
			if err == nil {
				*target = v
			}
			return err
		},
		value: func() any { return value(*target) },
	}
}

func same[T any](v T) T { return v }

func text(target *string) field {
	return newField(target, func(s string) (string, error) {
		if len(s) > maxText || !utf8.ValidString(s) || strings.ContainsFunc(s, unicode.IsControl) {
			return "", fmt.Errorf("must be one line of text, of at most %d bytes", maxText)
		}
		return s, nil
	}, same)
}

func word(target *string) field {
	return newField(target, func(s string) (string, error) { return strings.ToLower(strings.TrimSpace(s)), nil }, same)
}

func size(target *int64) field { return newField(target, units.ParseSize, units.ExactSize) }

func number(target *float64) field { return newField(target, units.ParseFraction, same) }

func bandwidth(target *int64) field { return newField(target, units.ParseBandwidth, same) }

func count[T int | int64](target *T) field {
	return newField(target, func(s string) (T, error) {
		n, err := units.ParseCount(s)
		return T(n), err
	}, same)
}

// seed is written as text, since TOML's integers are signed.
func seed(target *uint64) field {
	return newField(target, func(s string) (uint64, error) {
		n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 64)
		if err != nil {
			return 0, fmt.Errorf("%q is not a whole number from 0 to 2^64 − 1", s)
		}
		return n, nil
	}, func(n uint64) string { return strconv.FormatUint(n, 10) })
}

func boolean(target *bool) field {
	return newField(target, func(s string) (bool, error) {
		choice, err := units.ParseChoice(s, "true", "false")
		return choice == "true", err
	}, same)
}

func duration(target *time.Duration) field {
	return newField(target, units.ParseDuration, time.Duration.String)
}

// durations is one time, or a list of them with commas between.
func durations(target *[]time.Duration) field {
	return newField(target, func(s string) (times []time.Duration, err error) {
		for item := range strings.SplitSeq(strings.Trim(s, "[] "), ",") {
			d, err := units.ParseDuration(strings.Trim(item, `"' `))
			if err != nil {
				return nil, err
			}
			times = append(times, d)
		}
		return times, nil
	}, func(times []time.Duration) (list []string) {
		for _, d := range times {
			list = append(list, d.String())
		}
		return list
	})
}
