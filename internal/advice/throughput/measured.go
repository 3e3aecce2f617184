package throughput

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// ErrUnmeasured marks a load that no run covers.
var ErrUnmeasured = errors.New("the measurement does not cover the load")

// mixTolerance is how far below the lowest measured share of reads a mix may lie.
const mixTolerance = 0.02

// Measured is a Drive known by its runs. Between measured sizes and mixes it
// interpolates the time of a request; it never guesses at writes from reads.
type Measured struct {
	// peaks rise in size, and then in the share of reads.
	peaks    []peak
	warnings []string
}

type peak struct {
	size           int64
	share, seconds float64
	warnings       []string
}

// Measure gives the drive that the random runs among runs were taken on.
func Measure(runs []result.Run) (*Measured, error) {
	m := &Measured{}
	var target string
	for _, series := range resultfile.Group(resultfile.Undisturbed(runs)) {
		run := series.Fastest()
		if resultfile.Sequential(run) || resultfile.IOPS(run) < 1e-6 || resultfile.BlockSize(run) <= 0 {
			continue
		}
		if len(m.peaks) > 0 && run.Target != target {
			return nil, usage.Errorf("the runs are of %q and of %q; give one drive's", target, run.Target)
		}
		target = run.Target
		found, err := resultfile.FindPeak(series, resultfile.Filter{})
		if err != nil {
			return nil, usage.Wrap(err)
		}
		p := peak{size: resultfile.BlockSize(run), share: resultfile.ReadShare(run), seconds: 1 / resultfile.IOPS(run)}
		for _, w := range found.Warnings {
			p.warnings = append(p.warnings, resultfile.Pattern(run)+": "+w)
		}
		m.peaks = append(m.peaks, p)
	}
	if len(m.peaks) == 0 {
		return nil, usage.Errorf("no run is of random requests with IOPS above zero; measure randread, and randwrite for a load that writes")
	}
	slices.SortStableFunc(m.peaks, func(a, b peak) int { return cmp.Or(cmp.Compare(a.size, b.size), cmp.Compare(a.share, b.share)) })
	return m, nil
}

// Unit implements Drive.
func (m *Measured) Unit() int64 { return m.peaks[0].size }

// Warnings gives those of the runs that IOPS has used so far.
func (m *Measured) Warnings() []string { return m.warnings }

// IOPS implements Drive. A request below the smallest measured size costs as
// much as that, and one above the largest costs in proportion to its bytes.
func (m *Measured) IOPS(blockSize int64, readShare float64) (float64, error) {
	below, above := m.peaks[0].size, m.peaks[len(m.peaks)-1].size
	for _, p := range m.peaks {
		if p.size <= blockSize {
			below = p.size
		}
		if p.size >= blockSize {
			above = min(above, p.size)
		}
	}
	small, err1 := m.seconds(below, readShare)
	large, err2 := m.seconds(above, readShare)
	if err := cmp.Or(err1, err2); err != nil {
		return 0, err
	}
	switch {
	case blockSize > above:
		m.warn(fmt.Sprintf("no run has requests over %s, so larger ones are taken to get the same bandwidth", units.BlockSize(above)))
		return float64(above) / float64(blockSize) / large, nil
	case below == above:
		return 1 / small, nil
	}
	return 1 / (small + (large-small)*float64(blockSize-below)/float64(above-below)), nil
}

// seconds is the drive's time for one request of a measured size.
func (m *Measured) seconds(size int64, share float64) (float64, error) {
	peaks := slices.DeleteFunc(slices.Clone(m.peaks), func(p peak) bool { return p.size != size })
	first, last := peaks[0], peaks[len(peaks)-1]
	if share < first.share-mixTolerance || share < 1 && first.share == 1 || share > 0 && last.share == 0 {
		return 0, usage.Errorf("%w: it needs %s requests with %.0f%% reads; measure both randread and randwrite at that size",
			ErrUnmeasured, units.BlockSize(size), 100*share)
	}
	if share > last.share+mixTolerance {
		m.warn(fmt.Sprintf("no %s run has over %.0f%% reads, so loads with more are taken to be as fast as that", units.BlockSize(size), 100*last.share))
	}
	low, high := first, last
	for _, p := range peaks {
		if p.share <= share {
			low = p
		}
		if p.share >= share && p.share < high.share {
			high = p
		}
	}
	m.warn(slices.Concat(low.warnings, high.warnings)...)
	if high.share <= low.share {
		return low.seconds, nil
	}
	return low.seconds + (high.seconds-low.seconds)*(share-low.share)/(high.share-low.share), nil
}

func (m *Measured) warn(warnings ...string) {
	for _, w := range warnings {
		if !slices.Contains(m.warnings, w) {
			m.warnings = append(m.warnings, w)
		}
	}
}

// Warnings gives the warnings about the machines' measured drive. Call it after
// Rate, as only the runs that were used count.
func Warnings(machines []Machine) []string {
	for _, m := range machines {
		if measured, ok := m.Drive.(*Measured); ok {
			return measured.Warnings() // All machines of a study share one.
		}
	}
	return nil
}
