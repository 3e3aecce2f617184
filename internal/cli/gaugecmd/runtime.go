package gaugecmd

import (
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
)

// runtimeFlag is a duration that counts seconds if it has no unit, as fio's does.
func runtimeFlag(target *time.Duration) pflag.Value {
	return cmdline.Flag(target, "DURATION", func(text string) (time.Duration, error) {
		if _, err := strconv.ParseFloat(text, 64); err == nil {
			text += "s"
		}
		return units.ParseDuration(text)
	}, time.Duration.String)
}
