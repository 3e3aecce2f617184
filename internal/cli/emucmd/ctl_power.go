package emucmd

import (
	"fmt"
	"io"

	"github.com/spf13/pflag"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/power"
)

func addPowerVerbFlags(flags *pflag.FlagSet) {
	flags.Var(cmdline.Choice(new(string), power.Choices...), "lose",
		"what power-cut takes (default: unflushed, or under power-loss protection only what is in flight)")
	flags.Uint64("seed", 1, "seed of --lose random")
}

var powerCutVerb = ctlVerb{
	name:        control.PowerCut.Name,
	help:        "power-cut\tlose unflushed writes, and fail all I/O; needs serve --power-loss",
	takesMember: true,
	flags:       []string{"lose", "seed"},
	run: func(c ctlCall) error {
		flags, log := c.cmd.Flags(), cmdline.Log(c.cmd)
		args := control.PowerCutArgs{Lose: flags.Lookup("lose").Value.String(), Member: c.member}
		args.Seed, _ = flags.GetUint64("seed") // The flag is ctl's own.
		switch {
		case len(c.args) > 0:
			return usage.Errorf("power-cut takes no argument; write it like: power-cut --lose random --seed 7")
		case flags.Changed("seed") && args.Lose != string(power.Random):
			log.Warn().Msg("--seed changes nothing without --lose random")
		case c.member != nil && args.Lose != "":
			log.Warn().Msg("--lose changes nothing with --member, as all of that member is rebuilt from parity")
		}
		cut, err := call(c, control.PowerCut, args, nil)
		if err != nil {
			return err
		}
		for _, warning := range cut.Warnings {
			log.Warn().Msg(warning)
		}
		return cmdline.Print(c.cmd, cut, cut.WriteText)
	},
}

var powerOnVerb = ctlVerb{
	name:        control.PowerOn.Name,
	help:        "power-on\trestore the power; unmount first",
	takesMember: true,
	run: func(c ctlCall) error {
		if len(c.args) > 0 {
			return usage.Errorf("power-on takes no argument; name one drive of an array with --member")
		}
		before, err := call(c, control.Stat, control.StatArgs{}, nil)
		if err != nil {
			return err
		}
		stat, err := call(c, control.PowerOn, control.PowerOnArgs{Member: c.member}, nil)
		if err != nil {
			return err
		}
		if d, err := blockdev.Find(stat.Serving.Device); err == nil && !before.Power.On {
			if uses := d.Claims(); len(uses) > 0 {
				log := cmdline.Log(c.cmd)
				log.Warn().Msgf("%v, and that may still cache what was lost; unmount and mount it again before you use it", blockdev.InUseError(uses))
			}
		}
		return cmdline.Print(c.cmd, stat, func(w io.Writer) {
			fmt.Fprintln(w, "The power is on.")
			for _, problem := range stat.MemberProblems() {
				fmt.Fprintln(w, problem)
			}
		})
	},
}
