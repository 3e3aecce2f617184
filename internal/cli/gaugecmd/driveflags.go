package gaugecmd

import (
	"cmp"
	"fmt"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/result/resultfile"
)

// sourceFlags say where a drive's IOPS come from: a number, a measurement, or
// else first principles, from the paper's design with any parts replaced.
type sourceFlags struct {
	costs    *costFlags
	iops     float64
	measured *measuredFlag
	class    string
	parts    breakeven.Design
}

// designFlagNames lists the flags that only first principles use.
var designFlagNames = []string{"ssd-class", "dies", "planes", "program", "command-time", "channel-bandwidth"}

// newSourceFlags registers --measured and the parts of a design.
func newSourceFlags(costs *costFlags) *sourceFlags {
	s := &sourceFlags{costs: costs, class: "next", measured: newMeasuredFlag(costs.cmd, "the drive")}
	f := costs.cmd.Flags()
	f.Var(cmdline.Choice(&s.class, "next", "normal"), "ssd-class", "first principles: Storage-Next, or a normal SSD that gains nothing below 4 KiB")
	f.Var(wholeFlag(&s.parts.Channels), "channels", "first principles: channels (default 20)")
	f.Var(wholeFlag(&s.parts.Dies), "dies", "first principles: dies on a channel (default 4)")
	f.Var(wholeFlag(&s.parts.Planes), "planes", "first principles: planes in a die (default: by --nand)")
	f.Var(secondsFlag(&s.parts.Sense), "sense", "first principles: the time to sense a page (default: by --nand)")
	f.Var(secondsFlag(&s.parts.Program), "program", "first principles: the time to program a page (default: by --nand)")
	f.Var(secondsFlag(&s.parts.Command), "command-time", "first principles: a command's time on the channel (default 150ns)")
	f.Var(bandwidthFlag(&s.parts.ChannelBandwidth), "channel-bandwidth", "first principles: one channel's bandwidth (default 3.6GB/s)")
	return s
}

// withIOPS registers --iops.
func (s *sourceFlags) withIOPS() *sourceFlags {
	s.costs.cmd.Flags().Var(amountFlag(&s.iops), "iops", "one drive's peak IOPS, like 800k")
	return s
}

func (s *sourceFlags) design() breakeven.Design {
	d, p := breakeven.PaperDesign(s.costs.nand), s.parts
	d.Channels, d.Dies, d.Planes = cmp.Or(p.Channels, d.Channels), cmp.Or(p.Dies, d.Dies), cmp.Or(p.Planes, d.Planes)
	d.Sense, d.Program, d.Command = cmp.Or(p.Sense, d.Sense), cmp.Or(p.Program, d.Program), cmp.Or(p.Command, d.Command)
	d.ChannelBandwidth = cmp.Or(p.ChannelBandwidth, d.ChannelBandwidth)
	d.Conventional = s.class == "normal"
	return d
}

// refuseDesign refuses the flags that mean nothing once the drive is measured.
func (s *sourceFlags) refuseDesign() error {
	return refuseGiven(s.costs.cmd, "to a measured drive", append([]string{"iops", "channels", "sense"}, designFlagNames...)...)
}

// inputs gives the inputs under mix. With --measured, --bs and --rwmixread select
// among the file's runs, but only if the user gave them.
func (s *sourceFlags) inputs(mix breakeven.Mix) (breakeven.Inputs, error) {
	switch {
	case s.measured.given():
		return s.fromFile(mix)
	case s.iops > 0:
		return s.fromNumber(mix)
	}
	return s.costs.inputs(s.design(), mix)
}

func (s *sourceFlags) fromFile(mix breakeven.Mix) (in breakeven.Inputs, err error) {
	cmd := s.costs.cmd
	if err := cmp.Or(s.refuseDesign(), s.costs.refuseWriteAmp("to a measured drive")); err != nil {
		return in, err
	}
	if _, err := s.costs.pricedInputs(mix); err != nil {
		return in, err
	}
	runs, err := s.measured.runs()
	if err != nil {
		return in, err
	}
	var filter resultfile.Filter
	if cmd.Flags().Changed("bs") {
		filter.BlockSize = mix.BlockSize
	}
	if cmd.Flags().Changed("rwmixread") {
		filter.ReadShare = &mix.ReadShare
	}
	if in, err = s.costs.measured(runs, filter); err != nil {
		return in, s.measured.unfit(err)
	}
	return in, nil
}

func (s *sourceFlags) fromNumber(mix breakeven.Mix) (in breakeven.Inputs, err error) {
	c := s.costs
	timed := c.limits.P99 > 0 || c.limits.Mean > 0
	err = refuseGiven(c.cmd, "with --iops", designFlagNames...)
	if err == nil && !timed {
		err = refuseGiven(c.cmd, "with --iops, except for a latency target", "channels", "sense")
	}
	if err == nil && !c.pricesWear() {
		err = refuseGiven(c.cmd, "with --iops, except for the cost of wear", "rwmixread")
	}
	if err = cmp.Or(err, c.refuseWriteAmp("with --iops")); err != nil {
		return in, err
	}
	in, err = c.pricedInputs(mix)
	in.Drive.Channels, in.Drive.Sense = s.design().Channels, s.design().Sense
	if timed {
		in.Notes = append(in.Notes, fmt.Sprintf("The latency model takes %d channels and %s to sense a page; --channels and --sense set them.",
			in.Drive.Channels, units.Seconds(in.Drive.Sense)))
	}
	return in.WithIOPS(s.iops), err
}
