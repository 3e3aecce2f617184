package stack

import (
	"context"
	"errors"
	"fmt"

	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/image"
	"flashemu/internal/result"
	"flashemu/internal/sim"
	"flashemu/internal/workload/load"
	"flashemu/nvmm"
)

// addMemory puts on the stack's only drive the memory that its profile asks for,
// if any.
func (s *Stack) addMemory(get func(*image.Drive) (*image.Memory, error)) (err error) {
	if !s.Drives[0].Profile.HasMemory() {
		return nil
	}
	if s.memory, err = get(s.Drives[0]); err == nil {
		s.Top = s.memory.Bytes()
	}
	return err
}

func (s *Stack) newMemory() error {
	return s.addMemory(func(d *image.Drive) (*image.Memory, error) { return d.NewMemory(s.Queue) })
}

func (s *Stack) openMemory() error {
	return s.addMemory(func(d *image.Drive) (*image.Memory, error) { return d.OpenMemory(s.Queue) })
}

// HasMemory reports whether hosts see flash memory behind a DRAM cache.
func (s *Stack) HasMemory() bool { return s.memory != nil }

// CheckMemory refuses a stack that has no checkpoints.
func (s *Stack) CheckMemory() error {
	if s.memory == nil {
		return usage.Errorf("this drive keeps no old versions; checkpoints need one that was made with --set memory.cache_size=SIZE")
	}
	return nil
}

// TakeCheckpoint is the memory's Checkpoint.
func (s *Stack) TakeCheckpoint(done func(token string, err error)) {
	s.memory.Checkpoint(func(token nvmm.Token, err error) { done(string(token), err) })
}

// CheckToken says why Rollback would refuse a token.
func (s *Stack) CheckToken(token string) error {
	return usage.Wrap(private.Of(s.memory).CheckToken(nvmm.Token(token)))
}

// Rollback is the memory's.
func (s *Stack) Rollback(token string, done func(error)) {
	s.memory.Rollback(nvmm.Token(token), func(err error) {
		if errors.Is(err, nvmm.ErrToken) {
			err = usage.Wrap(err)
		}
		done(err)
	})
}

func (s *Stack) withMemory(stat result.Stat) result.Stat {
	if s.memory == nil {
		return stat
	}
	c, in := s.Drives[0].Profile.Memory(), s.memory.Stats()
	m := &result.Memory{
		CacheBytes: c.CacheSize, SegmentBytes: c.SegmentSize, DriveBytes: stat.SizeBytes,
		DirtyBytes: in.DirtyBytes, HistoryBytes: in.HistoryBytes, VersionBytes: in.VersionBytes, Checkpoints: []string{},

		BytesRead: in.BytesRead, BytesWritten: in.BytesWritten, Hits: in.Hits, Misses: in.Misses, ColdMisses: in.ColdMisses,
		Prefetches: in.Prefetches, PrefetchHits: in.PrefetchHits, WrittenBackBytes: in.WrittenBackBytes,
		ExpiredCheckpoints: in.Expired, ReclaimedBytes: in.ReclaimedBytes,
	}
	for _, token := range in.Checkpoints {
		m.Checkpoints = append(m.Checkpoints, string(token))
	}
	m.Derive()
	stat.Memory, stat.SizeBytes = m, c.Size
	return stat
}

// CompareMemory completes run, which spec gave on a stack like s, with the same
// load on all-DRAM memory and on s as a system that pages. s must be unused.
func (s *Stack) CompareMemory(ctx context.Context, run *result.Run, spec *load.Spec, progress func(done int64)) error {
	p := s.Drives[0].Profile
	private.Of(s.memory).SetFaultTime(p.FaultTime())
	paging, err := s.Simulate(ctx, spec, progress)
	if err != nil {
		return err
	}
	dram, err := sim.Run(ctx, s.Queue, private.Constructors[*nvmm.Volume]().DRAM(s.Queue, p.Memory()), spec, sim.Hooks{})
	if err != nil {
		return err
	}
	run.Memory = &result.MemoryComparison{
		FaultMicros: float64(p.FaultTime()) / 1e3,
		DRAM:        memorySystem(&dram), NVMM: memorySystem(run), Paging: memorySystem(&paging),
	}
	m := run.Drive.Memory
	if 2*m.ColdMisses > m.Misses {
		run.Warnings = append(run.Warnings, fmt.Sprintf("%.0f%% of the misses found the cache still filling, so these are a cold start's figures; "+
			"for the long run, raise --warmup", 100*float64(m.ColdMisses)/float64(m.Misses)))
	}
	if m.BytesWritten > 0 && m.WrittenBackBytes == 0 {
		run.Warnings = append(run.Warnings, fmt.Sprintf("no write has reached flash, so no wear shows; %s is dirty in the cache", units.Size(m.DirtyBytes)))
	}
	return nil
}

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
