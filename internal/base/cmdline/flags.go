package cmdline

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"flashemu/internal/base/units"
)

type value[T comparable] struct {
	target *T
	kind   string
	parse  func(string) (T, error)
	format func(T) string
}

func (v value[T]) Type() string { return v.kind }

func (v value[T]) String() string {
	var zero T
	if *v.target == zero {
		return "" // pflag then shows no default.
	}
	return v.format(*v.target)
}

func (v value[T]) Set(text string) error {
	parsed, err := v.parse(text)
	if err == nil {
		*v.target = parsed
	}
	return err
}

// Flag makes a flag value of any type. kind stands for the value in help, and
// what *target holds at the time is the default.
func Flag[T comparable](target *T, kind string, parse func(string) (T, error), format func(T) string) pflag.Value {
	return value[T]{target, kind, parse, format}
}

// Size is a flag for any number of bytes.
func Size(target *int64) pflag.Value { return Flag(target, "SIZE", units.ParseSize, units.ExactSize) }

// Aligned is a flag for a number of bytes that must be whole sectors.
func Aligned(target *int64) pflag.Value {
	return Flag(target, "SIZE", units.ParseAligned, units.ExactSize)
}

// Count is a flag for a whole number, which may be written like 40M.
func Count(target *int64) pflag.Value {
	return Flag(target, "N", units.ParseCount, func(n int64) string { return strconv.FormatInt(n, 10) })
}

// Number is a flag for a finite number or a percentage.
func Number(target *float64) pflag.Value {
	return Flag(target, "N", units.ParseFraction, func(f float64) string { return fmt.Sprint(f) })
}

// Duration is a flag for a time that is not negative.
func Duration(target *time.Duration) pflag.Value {
	return Flag(target, "DURATION", units.ParseDuration, time.Duration.String)
}

// Choice is a flag for one of a few words, in any letter case.
func Choice(target *string, words ...string) pflag.Value {
	parse := func(text string) (string, error) { return units.ParseChoice(text, words...) }
	return Flag(target, strings.Join(words, "|"), parse, func(word string) string { return word })
}
