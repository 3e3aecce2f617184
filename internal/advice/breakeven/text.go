package breakeven

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// upperBound reports whether the measurement fell short of the drive's peak.
func (r Result) upperBound() bool {
	return r.Limit == LimitLoad || r.Limit == LimitClient || r.Limit == LimitEmulator
}

// Interval prints the interval, and says so if it is only an upper bound.
func (r Result) Interval() string {
	if r.upperBound() {
		return "at most " + units.Seconds(r.Seconds)
	}
	return units.Seconds(r.Seconds)
}

// Line sums the result up in one line.
func (r Result) Line() string {
	return fmt.Sprintf("Break-even: %s for a %s block, limited by %s.", r.Interval(), units.BlockSize(r.Inputs.Mix.BlockSize), r.Limit.Phrase())
}

// Advice says what the interval means, and what would shorten it.
func (r Result) Advice() []string {
	advice := []string{fmt.Sprintf("A block that stays idle longer than %s is cheaper on flash than in DRAM.", units.Seconds(r.Seconds))}
	free := r.Seconds - r.Parts.SSD + r.ClassicSeconds
	switch p := r.Parts; {
	case r.upperBound() && p.Wear == 0:
		advice = append(advice, "The drive can likely do more than was measured, and then the interval is shorter.")
	case p.Wear > max(p.SSD, p.Host):
		advice = append(advice, fmt.Sprintf("Wear is the largest cost: at this rate of writes the drive lasts %s.", units.Seconds(r.LifetimeSeconds)))
	case r.IOPS < r.Inputs.Drive.PeakIOPS && p.Wear == 0:
		advice = append(advice, fmt.Sprintf("Only %s of the drive's peak can be used; with all of it the interval would be %s.",
			units.Percent(r.IOPS/r.Inputs.Drive.PeakIOPS), units.Seconds(free)))
	case p.Host > p.SSD:
		advice = append(advice, fmt.Sprintf("The host's processor costs more than the drive: no drive brings the interval below %s.",
			units.Seconds(p.Host+p.DRAMBandwidth)))
	default:
		advice = append(advice, "The drive is the largest cost: more IOPS for its price would shorten the interval most.")
	}
	return advice
}

// Describe names the drive and where its IOPS come from.
func (d Drive) Describe() string {
	if d.Name == "" {
		return fmt.Sprintf("%s IOPS, %s", units.ShortCount(d.PeakIOPS), d.Source)
	}
	return fmt.Sprintf("%s: %s IOPS, %s", d.Name, units.ShortCount(d.PeakIOPS), d.Source)
}

// Prices states the prices and their unit.
func (in Inputs) Prices() string {
	unit := "in NAND dies, the paper's unit"
	if in.OwnPrices {
		unit = "your own"
	}
	return fmt.Sprintf("drive %s, DRAM %s a GB, core %s (%s)",
		units.Number(in.Drive.Price), units.Number(in.Platform.DRAMPrice), units.Number(in.Platform.CorePrice), unit)
}

// Write prints the result for people, with tabs between columns.
func (r Result) Write(w io.Writer) {
	fmt.Fprintf(w, "%s\n%s\n\n", r.Line(), strings.Join(r.Advice(), "\n"))
	fmt.Fprintf(w, "Cost of a request\tCalibrated\tShare\tGray's classic rule\n")
	row := func(name string, seconds float64, classic string) {
		fmt.Fprintf(w, "  %s\t%s\t%.0f%%\t%s\n", name, units.Seconds(seconds), 100*seconds/r.Seconds, classic)
	}
	row("host processor", r.Parts.Host, "-")
	row("DRAM bandwidth", r.Parts.DRAMBandwidth, "-")
	row("SSD", r.Parts.SSD, units.Seconds(r.ClassicSeconds))
	if r.Inputs.Wear.Endurance > 0 {
		row("wear", r.Parts.Wear, "-")
	}
	row("break-even", r.Seconds, units.Seconds(r.ClassicSeconds))
	if len(r.Bounds) > 1 {
		fmt.Fprintln(w)
		WriteBounds(w, "IOPS a drive", r.Bounds, r.Limit)
	}
	in := r.Inputs
	fmt.Fprintf(w, "\nDrive\t%s\n", in.Drive.Describe())
	if in.Drive.Source == FromDesign || in.Wear.Endurance > 0 {
		fmt.Fprintf(w, "Mix\t%s reads, write amplification %s\n", units.Percent(in.Mix.ReadShare), units.Number(in.Mix.WriteAmplification))
	}
	if r.LifetimeSeconds > 0 {
		fmt.Fprintf(w, "Wear\t%s cycles of %s last %s, against a service life of %s\n", units.ShortCount(in.Wear.Endurance),
			units.DecimalSize(in.Drive.Capacity), units.Seconds(r.LifetimeSeconds), units.Seconds(in.Wear.ServiceLife))
	}
	fmt.Fprintf(w, "Host\t%s, %s IOPS a core\nPrices\t%s\n", in.Platform.Name, units.ShortCount(in.Platform.CoreIOPS), in.Prices())
	result.WriteRemarks(w, r.Warnings, r.Notes)
}

// WriteBounds prints what each limit allows, and marks the one that binds.
func WriteBounds(w io.Writer, unit string, bounds []Bound, binding Limit) {
	fmt.Fprintf(w, "Limit\t%s\n", unit)
	for _, b := range bounds {
		mark := ""
		if b.Limit == binding {
			mark = "  <- binds"
		}
		fmt.Fprintf(w, "  %s\t%s%s\n", b.Limit.Phrase(), units.ShortCount(b.Rate), mark)
	}
}
