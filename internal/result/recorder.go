package result

import (
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// longest is the greatest time that percentiles tell apart.
const longest = 1000 * time.Hour

// A Recorder gathers the times of requests, without allocating. The mean and
// the maximum are exact, and percentiles are good to three digits.
type Recorder struct {
	times      *hdrhistogram.Histogram
	ios, bytes int64
	sum        float64
	max        time.Duration
}

// NewRecorder gives an empty Recorder.
func NewRecorder() *Recorder {
	return &Recorder{times: hdrhistogram.New(1, int64(longest), 3)}
}

// Record counts one request of the given size that took d.
func (r *Recorder) Record(bytes int64, d time.Duration) {
	r.ios++
	r.bytes += bytes
	r.sum += float64(d)
	r.max = max(r.max, d)
	_ = r.times.RecordValue(int64(min(max(d, 0), longest))) // Fails only out of range.
}

// Merge adds what other has recorded.
func (r *Recorder) Merge(other *Recorder) {
	r.times.Merge(other.times)
	r.ios += other.ios
	r.bytes += other.bytes
	r.sum += other.sum
	r.max = max(r.max, other.max)
}

// Reset forgets everything.
func (r *Recorder) Reset() {
	r.times.Reset()
	*r = Recorder{times: r.times}
}

// IOs is the number of requests recorded.
func (r *Recorder) IOs() int64 { return r.ios }

// Latency sums up the recorded times. It scans the whole histogram.
func (r *Recorder) Latency() Latency {
	if r.ios == 0 {
		return Latency{}
	}
	at := func(percentile float64) float64 {
		return float64(min(r.times.ValueAtPercentile(percentile), int64(r.max))) / 1e3
	}
	return Latency{
		Mean: r.sum / float64(r.ios) / 1e3,
		P50:  at(50), P90: at(90), P99: at(99), P999: at(99.9),
		Max: float64(r.max) / 1e3,
	}
}

// Side gives the recorded requests as rates over the time elapsed.
func (r *Recorder) Side(elapsed time.Duration) Side {
	side := Side{IOs: r.ios, Bytes: r.bytes, Latency: r.Latency()}
	if elapsed > 0 {
		side.IOPS = float64(r.ios) / elapsed.Seconds()
		side.BytesPerSecond = float64(r.bytes) / elapsed.Seconds()
	}
	return side
}
