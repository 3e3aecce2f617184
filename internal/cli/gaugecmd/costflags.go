package gaugecmd

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// costFlags are the inputs of the break-even interval that hold whatever the
// IOPS come from: platform, prices, limits and wear. None has a LOAD flag's
// name. A command registers the groups that it needs; the rest keep defaults.
type costFlags struct {
	cmd                            *cobra.Command
	platform, nand                 string
	dramPrice, ssdPrice, corePrice price
	coreIOPS                       float64
	limits                         breakeven.Limits
	endurance                      endurance
	years, capacity                float64
	writeAmp                       float64
}

// newCostFlags registers --platform and --nand.
func newCostFlags(cmd *cobra.Command) *costFlags {
	c := &costFlags{
		cmd: cmd, platform: "cpu", nand: "slc", limits: breakeven.Limits{SSDs: 1},
		years: 5, writeAmp: breakeven.PaperMix(0).WriteAmplification,
	}
	f := cmd.Flags()
	f.Var(cmdline.Choice(&c.platform, "cpu", "gpu"), "platform", "the host: CPU with DDR, or GPU with GDDR")
	f.Var(cmdline.Choice(&c.nand, breakeven.NANDs()...), "nand", "the paper's drive to model, or to price a measured one as")
	return c
}

// withPrices registers the user's own prices.
func (c *costFlags) withPrices() *costFlags {
	f := c.cmd.Flags()
	f.Var(priceFlag(&c.dramPrice, "/GB", false), "dram-price", "your price for a GB of DRAM, in any currency; needs --ssd-price")
	f.Var(priceFlag(&c.ssdPrice, "", false), "ssd-price", "your price for one drive; needs --dram-price")
	f.Var(priceFlag(&c.corePrice, "/core", true), "core-price", "your price for one core (default: the paper's, relative to DRAM)")
	f.Var(amountFlag(&c.coreIOPS), "core-iops", "the IOPS that one core can issue (default: 1M for cpu, 4M for gpu)")
	return c
}

// withHost registers the number of drives and the host's limit on their IOPS.
func (c *costFlags) withHost() *costFlags {
	f := c.cmd.Flags()
	f.Var(amountFlag(&c.limits.HostIOPS), "host-iops", "the most IOPS that the host can issue to all drives")
	f.Var(wholeFlag(&c.limits.SSDs), "ssds", "the number of drives")
	return c
}

// withLatency registers the targets for read latency.
func (c *costFlags) withLatency() *costFlags {
	f := c.cmd.Flags()
	f.Var(secondsFlag(&c.limits.P99), "p99", "the target for the 99th percentile of read latency")
	f.Var(secondsFlag(&c.limits.Mean), "mean-latency", "the target for mean read latency")
	return c
}

// withWear registers the cost of wear.
func (c *costFlags) withWear() *costFlags {
	f := c.cmd.Flags()
	f.Var(enduranceFlag(&c.endurance), "endurance", "add the cost of wear, for a drive rated like 600TBW or 0.3DWPD, or flash of so many program/erase cycles")
	f.Var(amountFlag(&c.years), "service-years", "the years of use that the prices buy, for the cost of wear")
	f.Var(bytesFlag(&c.capacity), "capacity", "the flash that --ssd-price buys, for the cost of wear")
	return c.withWriteAmp()
}

func (c *costFlags) withWriteAmp() *costFlags {
	c.cmd.Flags().Var(rangeFlag(&c.writeAmp, 1, 1000), "write-amp", "the drive's write amplification")
	return c
}

// inputs gives the inputs for a drive of the given design.
func (c *costFlags) inputs(design breakeven.Design, mix breakeven.Mix) (breakeven.Inputs, error) {
	mix.WriteAmplification = c.writeAmp
	in := breakeven.Inputs{Platform: breakeven.CPU(), Drive: design.Drive(mix), Mix: mix, Limits: c.limits}
	if c.platform == "gpu" {
		in.Platform = breakeven.GPU()
	}
	in.Platform.CoreIOPS = cmp.Or(c.coreIOPS, in.Platform.CoreIOPS)
	if given := firstGiven(c.cmd, "dram-price", "ssd-price", "core-price"); given != "" {
		if err := oneCurrency(c.dramPrice, c.ssdPrice, c.corePrice); err != nil {
			return in, err
		}
		if c.dramPrice.amount == 0 || c.ssdPrice.amount == 0 {
			return in, usage.Errorf("--%s cannot be mixed with the paper's prices, which count NAND dies; give both --dram-price and --ssd-price", given)
		}
		if c.cmd.Flags().Changed("core-price") {
			in.Platform.CorePrice = c.corePrice.amount
		} else {
			gigabytes := in.Platform.CorePrice / in.Platform.DRAMPrice
			in.Platform.CorePrice = gigabytes * c.dramPrice.amount
			in.Notes = append(in.Notes, fmt.Sprintf("A core is assumed to cost as much as %s GB of DRAM, as in the paper; --core-price sets it.", units.Number(gigabytes)))
		}
		in.OwnPrices, in.Platform.DRAMPrice, in.Drive.Price = true, c.dramPrice.amount, c.ssdPrice.amount
	}
	return in, c.addWear(&in)
}

func (c *costFlags) pricesWear() bool { return c.endurance != endurance{} }

// refuseWriteAmp refuses --write-amp for a drive whose IOPS do not depend on it, unless
// its wear does.
func (c *costFlags) refuseWriteAmp(when string) error {
	if c.endurance.cycles > 0 {
		return nil
	}
	return refuseGiven(c.cmd, when+", except for the cost of wear with --endurance in cycles", "write-amp")
}

func (c *costFlags) addWear(in *breakeven.Inputs) error {
	e := c.endurance
	switch {
	case !c.pricesWear():
		return refuseGiven(c.cmd, "without --endurance", "service-years", "capacity")
	case in.OwnPrices && c.capacity == 0 && e.bytes == 0:
		return usage.Errorf("--endurance needs --capacity, the flash that --ssd-price buys, unless it is in TBW")
	case in.OwnPrices || c.capacity > 0:
		in.Drive.Capacity = c.capacity
	}
	if e.drivesADay > 0 {
		e.bytes = e.drivesADay * in.Drive.Capacity * 365 * warrantyYears
		in.Notes = append(in.Notes, fmt.Sprintf("DWPD is taken to be rated for a warranty of %d years; for another, give TBW.", warrantyYears))
	}
	in.Wear = breakeven.Wear{Endurance: e.cycles, RatedBytes: e.bytes, ServiceLife: c.years * units.Year}
	return nil
}

// pricedInputs gives the inputs for a drive whose IOPS are given or measured, so
// that the paper's design supplies only the default price. A command that measures
// calls it first, to refuse wrong flags before the measurement.
func (c *costFlags) pricedInputs(mix breakeven.Mix) (breakeven.Inputs, error) {
	in, err := c.inputs(breakeven.PaperDesign(c.nand), mix)
	if !in.OwnPrices && c.cmd.Flags().Lookup("ssd-price") != nil {
		in.Notes = append(in.Notes, fmt.Sprintf("The drive is priced as the paper's %s drive of %s; for yours, give --ssd-price and --dram-price.",
			c.nand, units.DecimalSize(breakeven.PaperDesign(c.nand).Capacity())))
	}
	return in, err
}

// measured gives the inputs for the drive that runs were taken on.
func (c *costFlags) measured(runs []result.Run, filter resultfile.Filter) (breakeven.Inputs, error) {
	in, err := c.pricedInputs(breakeven.Mix{BlockSize: filter.BlockSize})
	if err != nil {
		return in, err
	}
	peak, err := resultfile.FindPeak(runs, filter)
	if err != nil {
		return in, usage.Wrap(err)
	}
	if in = in.WithPeak(peak); in.Mix.BlockSize == 0 {
		return in, usage.Errorf("the measurement does not tell its request size; give --bs")
	}
	if c.cmd.Flags().Changed("write-amp") {
		in.Mix.WriteAmplification = c.writeAmp
	}
	if c.pricesWear() && in.Mix.ReadShare == 1 {
		in.Notes = append(in.Notes, "The measured load only reads, so it causes no wear.")
	}
	return in, nil
}
