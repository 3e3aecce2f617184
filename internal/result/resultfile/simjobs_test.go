package resultfile

import (
	"encoding/json"
	"math"
	"slices"
	"testing"

	"flashemu/internal/result"
)

func TestSimulatedJobsAreSplitByPhaseAndLoad(t *testing.T) {
	job := func(rw string, depth int, start, iops, inFlight float64) result.Job {
		j := result.Job{Name: rw, Load: result.Load{RW: rw, BlockSize: 4096, Depth: depth}, StartSeconds: start, Seconds: 1}
		side := result.Side{IOs: int64(iops), Bytes: 4096 * int64(iops), IOPS: iops, Latency: result.Latency{Mean: 1e6 * inFlight / iops}}
		if j.Read = side; rw == "randwrite" {
			j.Read, j.Write = result.Side{}, side
		}
		return j
	}
	text, _ := json.Marshal(result.Run{Kind: result.KindSim, Warnings: []string{result.JobsInTurnWarning}, Jobs: []result.Job{
		job("randwrite", 8, 0, 1000, 8),
		job("randread", 64, 1, 3000, 64), job("randread", 64, 1, 5000, 64),
		job("randread", 4, 2, 100, 4), job("randwrite", 4, 2, 200, 4),
		job("randread", 32, 3, 50, 1),
	}})
	type summary struct {
		iops, inFlight  float64
		depth, warnings int
		beside          string
	}
	var got []summary
	for _, r := range read(t, string(text)) {
		got = append(got, summary{IOPS(r), math.Round(InFlight(r)), Depth(r), len(r.Warnings), r.Origin.Beside})
	}
	want := []summary{{1000, 8, 8, 0, ""}, {8000, 128, 128, 0, ""}, {100, 4, 4, 1, "4 KiB randwrite"}, {200, 4, 4, 1, "4 KiB randread"}, {50, 1, 32, 1, ""}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
