package emucmd

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

type statFlags struct {
	args     control.StatArgs
	watch    bool
	interval time.Duration
}

func statCommand() *cobra.Command {
	f := statFlags{interval: time.Second}
	cmd := &cobra.Command{
		Use:   "stat TARGET",
		Short: "Show a drive's state, counters and wear",
		Long: `Show the state of an image, or of a running drive through its control socket.
Counters run from when the drive was made. Lateness is how long after its modelled
time each reply left.

--watch prints a line of rates for each interval, or with --json a whole stat.`,
		Example: `  flashemu stat drive.img --erase-counts
  flashemu stat /run/flashemu/drive0.ctl --watch`,
		Args: cobra.ExactArgs(1),
		RunE: f.run,
	}
	cmd.Flags().BoolVar(&f.args.EraseCounts, "erase-counts", false, "list each superblock's erase count")
	cmd.Flags().BoolVar(&f.watch, "watch", false, "follow a running drive until Ctrl-C")
	cmd.Flags().Var(cmdline.Duration(&f.interval), "interval", "time between the lines of --watch")
	return cmd
}

func (f *statFlags) run(cmd *cobra.Command, args []string) error {
	const shortest = 10 * time.Millisecond
	switch {
	case f.interval < shortest:
		return usage.Errorf("--interval %v is too short; use at least %v", f.interval, shortest)
	case !f.watch && cmd.Flags().Changed("interval"):
		return usage.Errorf("--interval applies to --watch")
	case f.watch && f.args.EraseCounts && !cmdline.WantsJSON(cmd):
		return usage.Errorf("--erase-counts does not fit the lines of --watch; add --json")
	}
	stat, server, err := f.first(cmd, args[0])
	if server != nil {
		defer server.Close()
	}
	switch {
	case err != nil:
		return err
	case !f.watch:
		return cmdline.Print(cmd, stat, stat.WriteText)
	case server == nil:
		return usage.Errorf("--watch follows a running drive, and %s is not being served", args[0])
	}
	return f.follow(cmd, server, stat)
}

// first gives the target's stat, and its server if it is running.
func (f *statFlags) first(cmd *cobra.Command, target string) (stat result.Stat, server *control.Client, err error) {
	ctx := cmd.Context()
	var busy *image.BusyError
	if !control.IsSocket(target) {
		s, err := stack.Open(target, image.ReadOnly)
		if err == nil {
			log := cmdline.Log(cmd)
			for _, notice := range s.Image.Notices {
				log.Warn().Msg(notice)
			}
			return s.Stat(f.args.EraseCounts), nil, s.Close()
		}
		if !errors.As(err, &busy) {
			return stat, nil, err
		}
	}
	if server, err = image.Dial(ctx, target); err == nil {
		stat, err = control.Stat.Ask(ctx, server, f.args)
	} else if busy != nil {
		err = busy
	}
	return stat, server, err
}

func (f *statFlags) follow(cmd *cobra.Command, server *control.Client, last result.Stat) error {
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	if err := cmdline.Print(cmd, last, func(w io.Writer) { fmt.Fprintln(w, result.RatesHeader()) }); err != nil {
		return err
	}
	for ticks := time.Tick(f.interval); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		}
		stat, err := control.Stat.Ask(ctx, server, f.args)
		if err != nil {
			if ctx.Err() == nil {
				log := cmdline.Log(cmd)
				log.Info().Msg("the drive has stopped")
			}
			return nil
		}
		if err := cmdline.Print(cmd, stat, func(w io.Writer) { fmt.Fprintln(w, stat.Rates(last)) }); err != nil {
			return err
		}
		last = stat
	}
}
