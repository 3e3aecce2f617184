package emucmd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"flashemu/device"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/serve"
	"flashemu/internal/serve/attach"
	"flashemu/internal/serve/pacer"
)

type serveFlags struct {
	drive  driveFlags
	opts   serve.Options
	timing string
	// scenario is the path of a file.
	scenario  string
	powerLoss bool

	nbd    serve.NBD
	attach attach.Options
	page   serve.LivePage
	vhost  serve.VhostUser
}

// frontEnds lists those that the flags ask for.
func (f *serveFlags) frontEnds() []serve.FrontEnd {
	list := []serve.FrontEnd{&f.nbd}
	if f.attach.Method != "" {
		list = append(list, &serve.Attach{Options: f.attach, NBD: &f.nbd})
	}
	if f.vhost.Socket != "" {
		list = append(list, &f.vhost)
	}
	if f.page.Address != "" {
		list = append(list, &f.page)
	}
	return list
}

func serveCommand() *cobra.Command {
	f := serveFlags{opts: serve.Options{Slowdown: 1, Compensate: pacer.Auto, Version: cmdline.Version()}, timing: "model"}
	cmd := &cobra.Command{
		Use:   "serve [IMAGE]",
		Short: "Serve a drive over NBD or as a block device, in real time",
		Long: `Serve an image, or else a drive that lasts until the server stops. Replies reach the
client when the flash would have answered. Ctrl-C answers the requests in flight and
saves the image.

With --attach the drive is also a block device, for file systems and any program.
If that is mounted or open, Ctrl-C says so, and a second Ctrl-C forces it.

Replies leave early by what the transport will add. A drive that is faster than the
transport cannot be made up for: the server then warns, and names a --slowdown.`,
		Example: `  flashemu serve
  flashemu serve --size 4GiB --precondition steady --slowdown 20
  flashemu serve drive.img --listen 10809 --http 8080
  sudo flashemu serve drive.img --attach`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	f.drive.add(cmd, stack.None)
	flags := cmd.Flags()
	flags.StringVar(&f.nbd.Socket, "socket", "", "Unix socket for NBD, for its owner alone (default: a `PATH` in your run folder)")
	flags.StringVar(&f.nbd.Listen, "listen", "", "TCP address for NBD, as `HOST:PORT`; loopback if only a port is given")
	flags.StringVar(&f.vhost.Socket, "vhost-user", "", "also serve vhost-user-blk, for QEMU or flashgauge, on a Unix socket at `PATH`")
	flags.StringVar(&f.opts.Control, "control", "", "control socket for stat, ctl and age (default: a `PATH` in your run folder)")
	flags.StringVar(&f.page.Address, "http", "", "serve a read-only live page and Prometheus metrics at `HOST:PORT`; loopback if only a port is given")
	flags.Var(cmdline.Choice(&f.timing, "model", "off"), "timing", "off answers at once, and still runs the FTL")
	flags.Var(cmdline.Number(&f.opts.Slowdown), "slowdown", "stretch all modelled times by this factor")
	flags.Var(cmdline.Flag(&f.opts.Compensate, "auto|off|DURATION", pacer.ParseCompensation, pacer.Compensation.String), "compensate",
		"send replies early by what the transport will add")
	flags.StringVar(&f.opts.Record, "record", "", "write every request to a new `FILE`, as a fio version 3 log")
	flags.BoolVar(&f.powerLoss, "power-loss", false, "keep what it takes to lose unflushed writes, for 'flashemu ctl CONTROL power-cut'")
	addScenarioFlag(cmd, &f.scenario, "when the server is ready")
	addAttachFlags(cmd, &f.attach)
	return cmd
}

func (f *serveFlags) validate(cmd *cobra.Command, args []string) error {
	switch f.opts.TimingOff = f.timing == "off"; {
	case f.opts.Slowdown < 1 || f.opts.Slowdown > pacer.MaxSlowdown:
		return usage.Errorf("--slowdown %v is out of range; use 1 to %.0f", f.opts.Slowdown, pacer.MaxSlowdown)
	case f.opts.TimingOff && f.opts.Slowdown != 1:
		return usage.Errorf("--slowdown has no times to stretch under --timing off; drop one of them")
	case f.opts.TimingOff && f.opts.Compensate != 0 && cmd.Flags().Changed("compensate"):
		return usage.Errorf("--compensate has no times to shorten under --timing off; drop one of them")
	case len(args) > 0:
		return refuseFlags(cmd, "describes a new drive, and the image has its own", "seed")
	}
	return nil
}

func (f *serveFlags) run(cmd *cobra.Command, args []string) (err error) {
	if err := f.validate(cmd, args); err != nil {
		return err
	}
	if f.opts.Scenario, err = readScenario(cmd, f.scenario); err != nil {
		return err
	}
	if f.opts.TimingOff {
		warnOf(cmd, f.opts.Scenario.Warnings(fault.Timing))
	}
	if err := completeAttach(cmd, args, &f.attach); err != nil {
		return err
	}
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, cmdline.StopSignals...)
	if f.attach.Method != "" && !signal.Ignored(syscall.SIGHUP) {
		signal.Notify(signals, syscall.SIGHUP) // A closed terminal must not pull a mounted disk away.
	}
	defer signal.Stop(signals)
	signal.Ignore(syscall.SIGPIPE) // A closed log must not take the drive down.
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	s, err := f.drive.open(ctx, cmd, args, image.ReadWrite, image.Scratch)
	if err != nil {
		return err
	}
	// The loop holds one processor, and so does each read of a slow disk until the runtime notices.
	runtime.GOMAXPROCS(max(4, runtime.GOMAXPROCS(0)))
	f.opts.Log, f.opts.FrontEnds = cmdline.Log(cmd), f.frontEnds()
	if f.powerLoss {
		s.EnablePowerLoss(max(f.attach.BlockSize, device.SectorSize))
	}
	stat := s.Stat(false)
	server, err := serve.Start(s, f.opts)
	if err == nil {
		err = cmdline.Print(cmd, server.Info, func(w io.Writer) { printReady(w, server.Info, stat) })
		if err == nil {
			if err := serve.NotifyReady(); err != nil {
				f.opts.Log.Warn().Msgf("cannot tell systemd that the drive is ready: %v", err)
			}
			server.Wait(signals)
		}
		// One more signal cuts the draining short.
		_, stopErr := serve.Interruptibly(signals, server.Stop)
		err = errors.Join(err, stopErr)
	}
	if closeErr := s.Close(); closeErr != nil {
		err = errors.Join(err, fmt.Errorf("saving the image: %w; it will open as after a crash", closeErr))
	}
	return err
}

func printReady(w io.Writer, info serve.Info, stat result.Stat) {
	fmt.Fprintf(w, "Serving %s, %s. Ctrl-C stops it.\n", stat.Profile, units.Size(stat.SizeBytes))
	for _, uri := range info.URIs {
		fmt.Fprintf(w, "  NBD\t%s\n", uri)
	}
	if info.VhostUser != "" {
		fmt.Fprintf(w, "  vhost-user\t%s\n", info.VhostUser)
	}
	fmt.Fprintf(w, "  control\t%s\n", info.Control)
	if info.HTTP != "" {
		fmt.Fprintf(w, "  live page\t%s\n", info.HTTP)
	}
	if info.Device != "" {
		fmt.Fprintf(w, "  device\t%s (through %s)\n", info.Device, info.Method)
		printAttachedHints(w, info, stat)
		return
	}
	job := "--name=read --rw=randread"
	if stat.MappedBytes == 0 {
		// Only an empty drive gets a job that writes: it needs one, and loses nothing.
		job = fmt.Sprintf("--size=%d --name=fill --rw=write --iodepth=32 --name=read --stonewall --rw=randread", min(stat.SizeBytes, 64*units.MiB))
	}
	fmt.Fprintf(w, "\nIn another terminal:\n  fio --ioengine=nbd --uri=%s --bs=4k %s --iodepth=1 --time_based --runtime=5\n", cmdline.Quote(info.URI), job)
	fmt.Fprintf(w, "  flashemu stat %s\n", cmdline.Quote(info.Control))
	if info.VhostUser != "" {
		fmt.Fprintf(w, "  flashgauge measure %s --iodepth 32\n", cmdline.Quote("vhost-user:"+info.VhostUser))
		chardev := "socket,id=ssd,reconnect=1,path=" + strings.ReplaceAll(info.VhostUser, ",", ",,")
		fmt.Fprintf(w, "\nFor QEMU, with a guest of 4 GiB:\n  -m 4G -object memory-backend-memfd,id=mem,size=4G,share=on -machine memory-backend=mem \\\n"+
			"  -chardev %s -device vhost-user-blk-pci,chardev=ssd\n", cmdline.Quote(chardev))
	}
}
