package breakeven

import (
	"cmp"
	"slices"

	"flashemu/internal/measurement"
)

// WithPeak gives the inputs with the drive's IOPS and the mix taken from a
// measurement. Prices, limits and wear stay, and so does the block size if the
// run does not tell its own.
func (in Inputs) WithPeak(peak measurement.Peak) Inputs {
	run := peak.Run
	in.Mix.BlockSize = cmp.Or(measurement.BlockSize(run), in.Mix.BlockSize)
	in.Mix.ReadShare = measurement.ReadShare(run)
	if run.Drive != nil && run.Drive.WriteAmplification >= 1 {
		in.Mix.WriteAmplification = run.Drive.WriteAmplification
	}
	in.Drive = Drive{
		Name: measurement.Describe(run), Source: FromMeasurement,
		PeakIOPS: measurement.IOPS(run), PeakLimit: LimitDrive, Light: peak.Light,
		Price: in.Drive.Price, Capacity: in.Drive.Capacity,
	}
	if run.Target != "" {
		in.Drive.Name = run.Target + ", " + in.Drive.Name
	}
	if peak.Light {
		in.Drive.PeakLimit = LimitLoad
	}
	for _, r := range peak.Series {
		in.Drive.Points = append(in.Drive.Points,
			Point{Depth: measurement.Depth(r), IOPS: measurement.IOPS(r), Mean: r.Read.Latency.Mean / 1e6, P99: r.Read.Latency.P99 / 1e6})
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
