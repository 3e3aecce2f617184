package emucmd

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
)

// sizes reads the verb's arguments, which must be one for each of into.
func (c ctlCall) sizes(form string, into ...*int64) (err error) {
	if len(c.args) != len(into) {
		return usage.Errorf("write it as: %s", form)
	}
	for i := 0; i < len(into) && err == nil; i++ {
		*into[i], err = units.ParseAligned(c.args[i])
	}
	return usage.Wrap(err)
}

var remapVerb = ctlVerb{
	name: control.Remap.Name,
	help: "remap DST SRC LENGTH\tmove data with no page programmed; SRC then reads as zeros",
	run: func(c ctlCall) error {
		var args control.RemapArgs
		if err := c.sizes("remap DST SRC LENGTH, like remap 0 1GiB 64MiB", &args.Dst, &args.Src, &args.Length); err != nil {
			return err
		}
		return ask(c, control.Remap, args, func(w io.Writer, _ result.Stat) {
			fmt.Fprintf(w, "remapped %s from byte %d to byte %d\n", units.Size(args.Length), args.Src, args.Dst)
		})
	},
}

var shrinkVerb = ctlVerb{
	name: control.Shrink.Name,
	help: "shrink SIZE\tlower the exported size; no data may lie past it",
	run: func(c ctlCall) error {
		var args control.ShrinkArgs
		if err := c.sizes("shrink SIZE, like shrink 768MiB", &args.Size); err != nil {
			return err
		}
		return ask(c, control.Shrink, args, func(w io.Writer, s result.Stat) {
			if s.Volume != nil {
				fmt.Fprintf(w, "the drive's size is %s, beneath an elastic volume of %s\n", units.ExactSize(s.Volume.DriveBytes), units.ExactSize(s.SizeBytes))
				return
			}
			fmt.Fprintln(w, "the drive's size is", units.ExactSize(s.SizeBytes))
		})
	},
}

var retireVerb = ctlVerb{
	name: control.Retire.Name,
	help: `retire rber RATE	a variant drive retires blocks above this error rate
retire retries N|none	and those that need more than N read retries`,
	run: func(c ctlCall) error {
		var args control.RetireArgs
		var err error
		switch word := strings.ToLower(cmp.Or(c.args...)); {
		case len(c.args) == 2 && word == "rber":
			args.RBER = new(float64)
			*args.RBER, err = units.ParseFraction(c.args[1])
		case len(c.args) == 2 && word == "retries":
			args.RetryLimit = new(int)
			*args.RetryLimit, err = profile.ParseRetryLimit(c.args[1])
		default:
			return usage.Errorf("write it as: retire rber RATE, like 4%%, or retire retries N|none")
		}
		if err != nil {
			return usage.Wrap(err)
		}
		return ask(c, control.Retire, args, func(w io.Writer, s result.Stat) { fmt.Fprintln(w, "superblocks retire", s.Variant.Retirement()) })
	},
}

var reportVerb = ctlVerb{
	name: control.Report.Name,
	help: "report ok|failed\tsay if the file system shrank; failed sets degraded mode",
	run: func(c ctlCall) error {
		outcome, err := units.ParseChoice(strings.Join(c.args, " "), "ok", "failed")
		if err != nil {
			return usage.Errorf("report: %w", err)
		}
		return ask(c, control.Report, control.ReportArgs{Failed: outcome == "failed"}, func(w io.Writer, s result.Stat) { fmt.Fprintln(w, "the drive is", s.State) })
	},
}
