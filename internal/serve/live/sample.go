package live

import (
	"encoding/json"
	"slices"
	"sync"
	"time"

	"flashemu/internal/result"
)

const (
	samplePeriod = time.Second
	// longestInterval is the most time between two samples whose rates still
	// describe the present.
	longestInterval = 10 * time.Second
	// maxCells bounds the wear maps of one sample, all members together.
	maxCells = 4096
)

// A sample is the drive at one moment. Each of its forms is rendered once, when
// the first watcher asks for it.
type sample struct {
	at            time.Time
	stat          result.Stat
	json, metrics func() ([]byte, error)
}

// A document is what the page draws: a stat, and what two of them give.
type document struct {
	result.Stat
	Flashemu string `json:"flashemu_version"`
	// Rates is missing from the first sample after a time with no watcher.
	Rates    *rates    `json:"rates,omitempty"`
	WearMaps []wearMap `json:"wear_maps"`
	Warnings []string  `json:"warnings,omitempty"`
}

// rates describe the time since the last sample, on the wall clock. A mean of
// nothing is nil.
type rates struct {
	Seconds            float64  `json:"seconds"`
	Read               side     `json:"read"`
	Write              side     `json:"write"`
	Lateness           *float64 `json:"lateness_us"`
	TimingError        *float64 `json:"timing_error"`
	WriteAmplification *float64 `json:"write_amplification"`
	RetriesPerRead     *float64 `json:"retries_per_flash_read"`
	Members            []flow   `json:"members,omitempty"`
}

type side struct {
	IOPS           float64  `json:"iops"`
	BytesPerSecond float64  `json:"bytes_per_second"`
	Latency        *float64 `json:"latency_us"`
}

type flow struct {
	Read    float64 `json:"read_bytes_per_second"`
	Written float64 `json:"written_bytes_per_second"`
}

// A wearMap has the greatest erase count of each PerCell superblocks of a drive.
type wearMap struct {
	PerCell int     `json:"superblocks_per_cell"`
	Cells   []int64 `json:"cells"`
}

func (v *View) sample() (*sample, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	last := v.last
	if last != nil && time.Since(last.at) < samplePeriod {
		return last, nil
	}
	stat, err := v.Stat()
	if err != nil {
		return nil, err
	}
	doc := document{Flashemu: v.Version, WearMaps: takeWearMaps(&stat)}
	doc.Stat = stat
	if last != nil && time.Since(last.at) <= longestInterval {
		doc.Rates, doc.Warnings = ratesBetween(last.stat, stat), warnings(last.stat, stat)
	}
	if stat.Power != nil && !stat.Power.On {
		doc.Warnings = append(doc.Warnings, "the power is off, so all I/O fails until power-on")
	}
	v.last = &sample{
		at: time.Now(), stat: stat,
		json:    sync.OnceValues(func() ([]byte, error) { return json.Marshal(doc) }),
		metrics: sync.OnceValues(func() ([]byte, error) { return metricsText(stat, v.Version) }),
	}
	return v.last, nil
}

func warnings(before, after result.Stat) []string {
	change := after.Since(before)
	all := []string{after.Serving.TimingSince(before.Serving).Warning(), result.UnwrittenWarning(change.UnwrittenBytesRead, change.HostBytesRead)}
	return slices.DeleteFunc(all, func(warning string) bool { return warning == "" })
}

// mean is nil too if a count fell, as when a new drive replaces a member.
func mean(sum float64, n int64) *float64 {
	if n <= 0 || sum < 0 {
		return nil
	}
	return new(sum / float64(n))
}

func ratesBetween(before, after result.Stat) *rates {
	then, now, change := before.Serving, after.Serving, after.Since(before)
	r := &rates{Seconds: now.Seconds - then.Seconds}
	if r.Seconds <= 0 {
		return nil
	}
	rate := func(n int64) float64 { return float64(max(n, 0)) / r.Seconds }
	sideOf := func(a, b result.Totals) side {
		return side{rate(b.IOs - a.IOs), rate(b.Bytes - a.Bytes), mean(1e6*(b.Seconds-a.Seconds)*now.Slowdown, b.IOs-a.IOs)}
	}
	r.Read, r.Write = sideOf(then.Read, now.Read), sideOf(then.Write, now.Write)
	r.Lateness = mean(1e6*(now.LateSeconds-then.LateSeconds), now.Replies-then.Replies)
	if timing := now.TimingSince(then); timing.Replies > 0 {
		r.TimingError = new(timing.RelativeError())
	}
	if now.Timing == "off" {
		r.Read.Latency, r.Write.Latency, r.Lateness = nil, nil, nil
	}
	r.WriteAmplification = mean(float64(change.FlashBytesWritten), change.HostBytesWritten)
	r.RetriesPerRead = mean(float64(change.ReadRetries), change.FlashReads)
	for _, m := range change.Members {
		r.Members = append(r.Members, flow{rate(m.HostBytesRead), rate(m.HostBytesWritten)})
	}
	return r
}

// drivesOf gives an array's members, or else the drive itself.
func drivesOf(stat result.Stat) []result.Stat {
	if len(stat.Members) > 0 {
		return stat.Members
	}
	return []result.Stat{stat}
}

// takeWearMaps moves the erase counts out of stat, into a map for each drive.
func takeWearMaps(stat *result.Stat) (maps []wearMap) {
	drives := drivesOf(*stat)
	room := max(1, maxCells/len(drives))
	for i, d := range drives {
		m := wearMap{PerCell: max(1, (len(d.EraseCounts)+room-1)/room)}
		for group := range slices.Chunk(d.EraseCounts, m.PerCell) {
			m.Cells = append(m.Cells, slices.Max(group))
		}
		maps, drives[i].EraseCounts = append(maps, m), nil
	}
	stat.EraseCounts = nil
	return maps
}
