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
	return fmt.Sprintf("Break-even: %s for a %s block, limited by %s%s.",
		r.Interval(), units.BlockSize(r.Inputs.Mix.BlockSize), r.Limit.Phrase(), r.Inputs.AtWhoseCosts())
}

// AtWhoseCosts ends a sentence whose figure rests on prices that are not the user's.
func (in Inputs) AtWhoseCosts() string {
	if in.OwnPrices {
		return ""
	}
	return ", at the paper's costs"
}

// Advice says what the interval means, and what would shorten it.
func (r Result) Advice() []string {
	advice := []string{fmt.Sprintf("A block that stays idle longer than %s is cheaper on flash than in DRAM.", units.Seconds(r.Seconds))}
	free := r.Seconds - r.Parts.SSD + r.ClassicSeconds
	switch p := r.Parts; {
	case r.upperBound() && p.Wear == 0:
		advice = append(advice, "The drive can likely do more than was measured, and then the interval is shorter.")
	case p.Wear > max(p.SSD, p.Host, p.DRAMBandwidth):
		advice = append(advice, fmt.Sprintf("Wear is the largest cost: at this rate of writes the drive lasts %s.", units.Seconds(r.LifetimeSeconds)))
	case r.IOPS < r.Inputs.Drive.PeakIOPS && p.Wear == 0:
		advice = append(advice, fmt.Sprintf("Only %s of the drive's peak can be used; with all of it the interval would be %s.",
			units.Percent(r.IOPS/r.Inputs.Drive.PeakIOPS), units.Seconds(free)))
	case max(p.Host, p.DRAMBandwidth) > p.SSD:
		largest := "The host's processor"
		if p.DRAMBandwidth > p.Host {
			largest = "DRAM bandwidth"
		}
		advice = append(advice, fmt.Sprintf("%s is the largest cost: no drive brings the interval below %s.", largest, units.Seconds(p.Host+p.DRAMBandwidth)))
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
	if r.Inputs.lifetimeBytes() > 0 {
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
	} else if in.Wear.RatedBytes > 0 {
		fmt.Fprintf(w, "Mix\t%s reads\n", units.Percent(in.Mix.ReadShare))
	}
	if r.LifetimeSeconds > 0 {
		fmt.Fprintf(w, "Wear\t%s last %s, against a service life of %s\n", in.rating(), units.Seconds(r.LifetimeSeconds), units.Seconds(in.Wear.ServiceLife))
	}
	fmt.Fprintf(w, "Host\t%s, %s IOPS a core\nPrices\t%s\n", in.Platform.Name, units.ShortCount(in.Platform.CoreIOPS), in.Prices())
	result.WriteRemarks(w, r.Warnings, r.Notes)
}

// rating states the drive's endurance.
func (in Inputs) rating() string {
	if in.Wear.Endurance > 0 {
		return fmt.Sprintf("%s cycles of %s", units.ShortCount(in.Wear.Endurance), units.DecimalSize(in.Drive.Capacity))
	}
	rating := units.DecimalSize(in.Wear.RatedBytes) + " written"
	if in.Drive.Capacity > 0 {
		rating += fmt.Sprintf(" (%s drive writes)", units.ShortCount(in.Wear.RatedBytes/in.Drive.Capacity))
	}
	return rating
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
