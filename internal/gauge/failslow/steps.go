package failslow

import (
	"fmt"
	"io"
	"slices"

	"flashemu/internal/base/units"
)

// Aging is one drive under one load, at one age after another.
type Aging struct {
	Profile   string `json:"profile"`
	SizeBytes int64  `json:"size_bytes"`
	Load      string `json:"load"`
	Steps     []Step `json:"steps"`
}

// A Step is the drive at one age. Its verdict is against the first step.
type Step struct {
	HostBytesWritten int64   `json:"host_bytes_written"`
	MeanEraseCount   float64 `json:"mean_erase_count"`
	State            string  `json:"state"`
	IOPS             float64 `json:"iops"`
	BytesPerSecond   float64 `json:"bytes_per_second"`
	// P99US is that of the reads, or of the writes if there are none.
	P99US          float64 `json:"p99_us"`
	RetriesPerRead float64 `json:"retries_per_read"`
	// BreakEven is at PeakIOPS, which is that of the load with a deep queue.
	// Both are 0 where requests failed.
	PeakIOPS  float64 `json:"peak_iops"`
	BreakEven float64 `json:"break_even_seconds"`
	Errors    int64   `json:"errors"`
	Verdict   string  `json:"verdict"`
}

func (a *Aging) sentences(rules Rules) []string {
	if len(a.Steps) == 0 {
		return nil
	}
	first, last := a.Steps[0], a.Steps[0]
	for _, s := range a.Steps {
		if s.BreakEven > 0 {
			last = s
		}
	}
	sentences := []string{fmt.Sprintf("%s keeps within %s of its first speed.", a.Profile, units.Percent(rules.Tolerance))}
	if i := slices.IndexFunc(a.Steps, func(s Step) bool { return s.Verdict == Slow }); i >= 0 {
		sentences[0] = fmt.Sprintf("%s is slow by the time %s are written, at %s cycles.",
			a.Profile, units.Size(a.Steps[i].HostBytesWritten), units.Number(a.Steps[i].MeanEraseCount))
	}
	if first.BreakEven > 0 && last.BreakEven > 0 {
		sentences = append(sentences, fmt.Sprintf("After %s it has %s of its first IOPS, and break-even has gone from %s to %s.",
			units.Size(last.HostBytesWritten), units.Percent(last.IOPS/first.IOPS), units.Seconds(first.BreakEven), units.Seconds(last.BreakEven)))
	}
	return sentences
}

func (a *Aging) write(w io.Writer) {
	fmt.Fprintf(w, "%s of %s under %s, on the drive's clock\n\n", a.Profile, units.Size(a.SizeBytes), a.Load)
	fmt.Fprintln(w, "written\tcycles\tIOPS\tbandwidth\tp99\tretries a read\tpeak IOPS\tbreak-even\tstate\tverdict")
	for _, s := range a.Steps {
		interval := "-\t-"
		if s.BreakEven > 0 {
			interval = units.ShortCount(s.PeakIOPS) + "\t" + units.Seconds(s.BreakEven)
		}
		fmt.Fprintf(w, "%s\t%.0f\t%s\t%s/s\t%s\t%.2f\t%s\t%s\t%s\n", units.Size(s.HostBytesWritten), s.MeanEraseCount, units.ShortCount(s.IOPS),
			units.Size(int64(s.BytesPerSecond)), units.Micros(s.P99US), s.RetriesPerRead, interval, s.State, s.Verdict)
	}
}
