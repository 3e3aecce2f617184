package sweep

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"

	"flashemu/internal/result"
)

// digits is how many a fraction keeps. A spreadsheet's General format has room
// for about this many.
const digits = 8

// figures are a run's results, as columns and their cells. The names are a
// promise to users: add to their end, and never rename one.
type figures struct{ columns, cells []string }

// add leaves the cell empty if the figure does not apply, so that no mean takes
// it for 0.
func (f *figures) add(column string, applies bool, value any) {
	text := fmt.Sprint(value)
	if v, ok := value.(float64); ok {
		if v != math.Trunc(v) {
			v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', digits-1, 64), 64) // Reads what FormatFloat wrote.
		}
		text = strconv.FormatFloat(v, 'f', -1, 64)
	}
	if !applies {
		text = ""
	}
	f.columns, f.cells = append(f.columns, column), append(f.cells, text)
}

// figuresOf reads what a command printed under --json.
func figuresOf(command string, output []byte) (f figures, err error) {
	var stat result.Stat
	if command == "age" {
		err = json.Unmarshal(output, &stat)
	} else {
		run := result.Run{Drive: &stat}
		err = json.Unmarshal(output, &run)
		f.add("seconds", true, run.Seconds)
		f.side("read_", run.Read)
		f.side("write_", run.Write)
		f.add("errors", true, run.Errors)
		m := cmp.Or(run.Memory, new(result.MemoryComparison))
		f.add("memory_hit_rate", run.Memory != nil, m.NVMM.HitRate)
		f.add("memory_access_us", run.Memory != nil, m.NVMM.MeanMicros)
		f.add("dram_access_us", run.Memory != nil, m.DRAM.MeanMicros)
		f.add("paging_access_us", run.Memory != nil, m.Paging.MeanMicros)
	}
	f.drive(stat)
	return f, err
}

func (f *figures) side(prefix string, s result.Side) {
	f.add(prefix+"ios", true, s.IOs)
	f.add(prefix+"iops", true, s.IOPS)
	f.add(prefix+"bytes_per_second", true, s.BytesPerSecond)
	l := s.Latency
	for i, v := range []float64{l.Mean, l.P50, l.P90, l.P99, l.P999, l.Max} {
		f.add(prefix+"latency_us_"+[]string{"mean", "p50", "p90", "p99", "p99_9", "max"}[i], s.IOs > 0, v)
	}
}

func (f *figures) drive(s result.Stat) {
	f.add("write_amplification", s.HostBytesWritten > 0, s.WriteAmplification)
	f.add("host_bytes_written", true, s.HostBytesWritten)
	f.add("flash_bytes_written", true, s.FlashBytesWritten)
	f.add("flash_bytes_gc", true, s.FlashBytesByCause.GC)
	f.add("flash_bytes_levelling", true, s.FlashBytesByCause.Levelling)
	f.add("flash_reads", true, s.FlashReads)
	f.add("read_retries", true, s.ReadRetries)
	f.add("uncorrectable_reads", true, s.UncorrectableReads)
	f.add("erase_count_min", true, s.EraseCount.Min)
	f.add("erase_count_mean", true, s.EraseCount.Mean)
	f.add("erase_count_max", true, s.EraseCount.Max)
	f.add("predicted_wear", true, s.PredictedWear)
	f.add("retired_blocks", true, s.RetiredBlocks)
	f.add("size_bytes", true, s.SizeBytes)
	f.add("capacity_bytes", true, s.CapacityBytes)
	f.add("state", true, s.State)
	for _, c := range result.Counters {
		if value := c.In(&s); !slices.Contains(f.columns, c.Column) {
			f.add(c.Column, value != nil, *cmp.Or(value, new(int64)))
		}
	}
}
