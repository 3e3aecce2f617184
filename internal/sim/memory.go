package sim

import (
	"context"
	"fmt"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// CompareMemory completes run, which spec gave on a flash memory like s, with the
// same load on all-DRAM memory and on s as a system that pages. s must be unused.
func CompareMemory(ctx context.Context, s *stack.Stack, run *result.Run, spec *load.Spec, o Options) error {
	if spec.Runtime > 0 && spec.Trace == "" && spec.Job == "" { // The same requests, though they take another time.
		spec = spec.Counted(requests(run))
	}
	memory, _ := stack.Find[stack.Memory](s)
	faultTime := memory.AsPaging()
	paging, err := OnStack(ctx, s, spec, o)
	if err != nil {
		return err
	}
	dram, err := Run(ctx, s.Queue, memory.AllDRAM(), spec, Hooks{})
	if err != nil {
		return err
	}
	run.Memory = &result.MemoryComparison{
		FaultMicros: float64(faultTime) / 1e3,
		DRAM:        memorySystem(&dram), NVMM: memorySystem(run), Paging: memorySystem(&paging),
	}
	if requests(&paging) != requests(run) {
		run.Warnings = append(run.Warnings, "the load ends by time, so each kind of memory did another number of requests; compare their wear per byte written")
	}
	m := run.Drive.Memory
	if 2*m.ColdMisses > m.Misses {
		run.Warnings = append(run.Warnings, fmt.Sprintf("%.0f%% of the misses found the cache still filling, so these are a cold start's figures; "+
			"for the long run, raise %s", 100*float64(m.ColdMisses)/float64(m.Misses), warmupName(spec)))
	}
	if m.BytesWritten > 0 && m.WrittenBackBytes == 0 {
		run.Warnings = append(run.Warnings, fmt.Sprintf("no write has reached flash, so no wear shows; %s is dirty in the cache", units.Size(m.DirtyBytes)))
	}
	return nil
}

func requests(run *result.Run) int64 { return run.Read.IOs + run.Write.IOs + run.Errors }

func memorySystem(run *result.Run) result.MemorySystem {
	m := result.MemorySystem{HitRate: 1}
	if n := run.Read.IOs + run.Write.IOs; n > 0 {
		m.MeanMicros = (run.Read.Latency.Mean*float64(run.Read.IOs) + run.Write.Latency.Mean*float64(run.Write.IOs)) / float64(n)
	}
	if d := run.Drive; d != nil {
		m.HitRate, m.FlashBytesWritten = d.Memory.HitRate, d.FlashBytesWritten
		if d.Memory.BytesWritten > 0 {
			m.FlashPerByte = float64(d.FlashBytesWritten) / float64(d.Memory.BytesWritten)
		}
	}
	return m
}
