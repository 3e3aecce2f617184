package breakeven

import (
	"cmp"
	"fmt"
	"slices"

	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// WithPeak gives the inputs with the drive's IOPS and the mix taken from a
// measurement. Prices, limits and wear stay, and so does the block size if the
// run does not tell its own.
func (in Inputs) WithPeak(peak resultfile.Peak) Inputs {
	run := peak.Run
	in.Mix.BlockSize = cmp.Or(resultfile.BlockSize(run), in.Mix.BlockSize)
	in.Mix.ReadShare = resultfile.ReadShare(run)
	if run.Drive != nil && run.Drive.WriteAmplification >= 1 {
		in.Mix.WriteAmplification = run.Drive.WriteAmplification
	}
	if e := run.Emulator; e != nil && e.Inside != nil && e.Inside.WriteAmplification >= 1 {
		in.Mix.WriteAmplification = e.Inside.WriteAmplification
	}
	in.Drive = Drive{
		Name: resultfile.Describe(run), Source: FromMeasurement,
		PeakIOPS: resultfile.IOPS(run), PeakLimit: LimitDrive, Light: peak.Light,
		Price: in.Drive.Price, Capacity: in.Drive.Capacity,
	}
	if run.Target != "" {
		in.Drive.Name = run.Target + ", " + in.Drive.Name
	}
	switch {
	case peak.Limit == result.LimitClient:
		in.Drive.PeakLimit, in.Drive.Light = LimitClient, true
	case peak.Limit == result.LimitTransport || peak.Limit == result.LimitLateness:
		in.Drive.PeakLimit, in.Drive.Light = LimitEmulator, true
	case peak.Light:
		in.Drive.PeakLimit = LimitLoad
	}
	if e := run.Emulator; e != nil && e.Slowdown != 1 {
		in.Notes = append(slices.Clip(in.Notes), fmt.Sprintf("The emulator ran with --slowdown %g; its IOPS are scaled back to the drive's own clock.", e.Slowdown))
	}
	for _, r := range peak.Series {
		in.Drive.Points = append(in.Drive.Points,
			Point{Depth: resultfile.Depth(r), IOPS: resultfile.IOPS(r), Mean: r.Read.Latency.Mean / 1e6, P99: r.Read.Latency.P99 / 1e6})
	}
	in.Warnings = slices.Concat(in.Warnings, peak.Warnings)
	in.Notes = slices.Concat(in.Notes, peak.Notes)
	return in
}

// WithIOPS gives the inputs with the drive's peak replaced by a number.
func (in Inputs) WithIOPS(iops float64) Inputs {
	in.Drive.Name, in.Drive.Source = "", FromUser
	in.Drive.PeakIOPS, in.Drive.PeakLimit = iops, LimitDrive
	return in
}
