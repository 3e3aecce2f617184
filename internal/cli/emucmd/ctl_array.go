package emucmd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
)

// addArrayVerbFlags adds the flags of replace and scrub to ctl.
func addArrayVerbFlags(flags *pflag.FlagSet) {
	flags.Bool("no-wait", false, "return once a rebuild or scrub has begun; 'stat' shows its progress")
	flags.Bool("check", false, "have scrub count what is wrong and repair nothing")
	flags.String("profile", "", "the new drive of replace (`NAME|FILE`; default: like the old one)")
	flags.Var(cmdline.Aligned(new(int64)), "size", "size of the new drive of replace (default: the old one's)")
	flags.StringArray("set", nil, "change one setting of the new drive's --profile, as `key=value`")
}

func (c ctlCall) flag(name string) bool {
	on, _ := c.cmd.Flags().GetBool(name) // The flag is ctl's own.
	return on
}

func (c ctlCall) memberArg() (int, error) {
	if len(c.args) == 1 {
		if n, err := strconv.Atoi(c.args[0]); err == nil {
			return n, nil
		}
	}
	return 0, usage.Errorf("give one MEMBER, a number counted from 0, not %q", strings.Join(c.args, " "))
}

var failVerb = ctlVerb{
	name: control.Fail.Name,
	help: "fail MEMBER\ttake a drive out of an array, for good",
	run: func(c ctlCall) error {
		member, err := c.memberArg()
		if err != nil {
			return err
		}
		return ask(c, control.Fail, member, func(w io.Writer, stat result.Stat) {
			if stat.State == result.Failed {
				fmt.Fprintf(w, "Member %d is out. That is more than parity covers, so part of the volume is lost.\n", member)
				return
			}
			fmt.Fprintf(w, "Member %d is out, and the array is %s. Rebuild it with:\n  flashemu ctl %s replace %d\n",
				member, stat.State, cmdline.Quote(c.drive), member)
		})
	},
}

var replaceVerb = ctlVerb{
	name:  control.Replace.Name,
	help:  "replace MEMBER\tgive a failed member a new drive, and rebuild it while serving",
	flags: []string{"no-wait", "profile", "size", "set"},
	run: func(c ctlCall) (err error) {
		args := control.Replacement{Wait: !c.flag("no-wait")}
		if args.Member, err = c.memberArg(); err != nil {
			return err
		}
		if args.Profile, err = c.newProfile(args.Member); err != nil {
			return err
		}
		done, err := follow(c, control.Replace, args, "rebuilding")
		if err != nil {
			return err
		}
		return cmdline.Print(c.cmd, done, func(w io.Writer) {
			fmt.Fprintf(w, "Member %d %s.\n", args.Member, cmp.Or(done.Problem(), "is rebuilt"))
			if done.OldFolder != "" {
				fmt.Fprintf(w, "The old drive lies in %s, which the array no longer needs.\n", done.OldFolder)
			}
		})
	},
}

// newProfile gives the TOML of the drive that the flags describe, if they do.
func (c ctlCall) newProfile(member int) (string, error) {
	flags := c.cmd.Flags()
	if !flags.Changed("profile") {
		return "", refuseFlags(c.cmd, "changes a profile; name that with --profile", "size", "set")
	}
	choice := profile.Choice{Profile: flags.Lookup("profile").Value.String()}
	choice.Set, _ = flags.GetStringArray("set") // The flag is ctl's own.
	if flags.Changed("size") {
		choice.Set = append([]string{"size=" + cmp.Or(flags.Lookup("size").Value.String(), "0")}, choice.Set...)
	} else {
		stat, err := call(c, control.Stat, control.StatArgs{}, nil)
		if err != nil {
			return "", err
		}
		if member >= 0 && member < len(stat.Members) {
			choice.Size = stat.Members[member].SizeBytes
		}
	}
	p, err := profile.Load(choice)
	if err != nil {
		return "", err
	}
	return string(p.TOML()), nil
}

var scrubVerb = ctlVerb{
	name:  control.Scrub.Name,
	help:  "scrub\tread all of an array, check its parity and repair it",
	flags: []string{"no-wait", "check"},
	run: func(c ctlCall) error {
		if len(c.args) > 0 {
			return usage.Errorf("scrub takes no argument, and got %q", c.args[0])
		}
		report, err := follow(c, control.Scrub, control.ScrubArgs{Check: c.flag("check"), Wait: !c.flag("no-wait")}, "scrubbing")
		if err != nil {
			return err
		}
		if err := cmdline.Print(c.cmd, report, func(w io.Writer) { fmt.Fprintln(w, &report) }); err != nil {
			return err
		}
		if !report.Running && (report.Error != "" || report.Repaired < report.Mismatched+report.Unreadable) {
			return errors.New("the scrub leaves stripes that are unchecked or wrong")
		}
		return nil
	},
}
