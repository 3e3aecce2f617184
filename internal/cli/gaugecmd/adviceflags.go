package gaugecmd

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// The models' inputs lie between these, so that their products stay finite.
const (
	smallestInput = 1e-12
	largestInput  = 1e18
)

// aboveZero makes a parser refuse what a model would divide by.
func aboveZero[T int64 | float64](parse func(string) (T, error)) func(string) (T, error) {
	return func(text string) (T, error) {
		v, err := parse(text)
		switch {
		case err != nil:
		case v <= 0:
			err = errors.New("it must be above zero")
		case float64(v) < smallestInput || float64(v) > largestInput:
			err = fmt.Errorf("it must be from %g to %g", smallestInput, largestInput)
		}
		return v, err
	}
}

// amountFlag takes a rate or count above zero, like 2.5, 780,000 or 57.4M.
func amountFlag(target *float64) pflag.Value {
	return cmdline.Flag(target, "N", aboveZero(units.ParseAmount), units.ShortCount)
}

// wholeFlag takes a whole number above zero.
func wholeFlag(target *int64) pflag.Value {
	return cmdline.Flag(target, "N", aboveZero(units.ParseCount), func(n int64) string { return units.ShortCount(float64(n)) })
}

// blockFlag takes a size above zero.
func blockFlag(target *int64) pflag.Value {
	return cmdline.Flag(target, "SIZE", aboveZero(units.ParseSize), units.ExactSize)
}

func asFloat(parse func(string) (int64, error)) func(string) (float64, error) {
	return func(text string) (float64, error) {
		n, err := parse(text)
		return float64(n), err
	}
}

// bytesFlag takes a capacity above zero.
func bytesFlag(target *float64) pflag.Value {
	return cmdline.Flag(target, "SIZE", aboveZero(asFloat(units.ParseSize)), units.DecimalSize)
}

// bandwidthFlag takes bytes a second, above zero.
func bandwidthFlag(target *float64) pflag.Value {
	return cmdline.Flag(target, "RATE", aboveZero(asFloat(units.ParseBandwidth)), units.Bandwidth)
}

// secondsFlag takes a duration above zero, and keeps it as seconds.
func secondsFlag(target *float64) pflag.Value {
	parse := func(text string) (float64, error) {
		d, err := units.ParseDuration(text)
		return float64(d) / float64(time.Second), err
	}
	return cmdline.Flag(target, "DURATION", aboveZero(parse), units.Seconds)
}

// rangeFlag takes a number, or a percentage, from low to high.
func rangeFlag(target *float64, low, high float64) pflag.Value {
	parse := func(text string) (float64, error) {
		v, err := units.ParseFraction(text)
		if err == nil && (v < low || v > high) {
			err = fmt.Errorf("it must be from %g to %g", low, high)
		}
		return v, err
	}
	return cmdline.Flag(target, "N", parse, units.Number)
}

// percentFlag takes 0 to 100 as fio's rwmixread does, and keeps a fraction.
func percentFlag(target *float64) pflag.Value {
	parse := func(text string) (float64, error) {
		number, marked := strings.CutSuffix(strings.TrimSpace(text), "%")
		v, err := strconv.ParseFloat(number, 64)
		switch {
		case err != nil || !(v >= 0 && v <= 100):
			return 0, fmt.Errorf("%q is not a percentage from 0 to 100", text)
		case v > 0 && v < 1 && !marked:
			return 0, fmt.Errorf("this is a percentage; write %s, or %s%% if you mean that", units.Number(100*v), number)
		}
		return v / 100, nil
	}
	return cmdline.Flag(target, "PERCENT", parse, func(v float64) string { return units.Number(100 * v) })
}

// firstGiven is the first of the named flags that the user set, or "".
func firstGiven(cmd *cobra.Command, names ...string) string {
	if i := slices.IndexFunc(names, cmd.Flags().Changed); i >= 0 {
		return names[i]
	}
	return ""
}

// refuseGiven is an error if one of the named flags was set; when completes the
// sentence "--flag does not apply ...".
func refuseGiven(cmd *cobra.Command, when string, names ...string) error {
	if name := firstGiven(cmd, names...); name != "" {
		return usage.Errorf("--%s does not apply %s", name, when)
	}
	return nil
}
