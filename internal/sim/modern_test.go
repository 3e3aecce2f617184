//go:build !race

package sim

import (
	"strings"
	"testing"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// A setup is a built-in drive of 512 MiB, filled, and a load for it.
type setup struct {
	profile, rw string
	bs          int64
	depth       int
	ios         int64
	steady      bool
}

func (c setup) run(t *testing.T, set ...string) result.Run {
	t.Helper()
	s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{Drive: profile.Choice{Profile: c.profile, Size: 512 * units.MiB, Set: set}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Image.Abandon()
	how := stack.Fill
	if c.steady {
		how = stack.Steady
	}
	if err := s.Precondition(t.Context(), how, func(float64) {}); err != nil {
		t.Fatal(err)
	}
	run, err := OnStack(t.Context(), s, &load.Spec{RW: c.rw, BlockSize: c.bs, Depth: c.depth, ReadMix: 90, IOs: c.ios, Seed: 1}, Options{})
	if err != nil || run.Errors > 0 {
		t.Fatalf("%v; %d requests failed", err, run.Errors)
	}
	return run
}

func rateOf(run result.Run) float64 { return run.Read.IOPS + run.Write.IOPS }

func checkRatio(t *testing.T, what string, ratio, low, high float64) {
	t.Helper()
	if !(ratio >= low && ratio <= high) {
		t.Errorf("%s: a ratio of %.3f, want %v to %v", what, ratio, low, high)
	}
}

var sectorReads = setup{profile: "next-slc", rw: load.RandRead, bs: 512, depth: 4096, ios: 100_000}

func TestEachSettingMovesThroughput(t *testing.T) {
	pageReads := setup{profile: "next-tlc", rw: load.RandRead, bs: 16 << 10, depth: 2048, ios: 20_000}
	writes := setup{profile: "qlc", rw: load.Write, bs: 64 << 10, depth: 8, ios: 2000}
	for _, test := range []struct {
		setup
		both, change string
		low, high    float64
	}{
		// Commands and data take turns: 20 channels ÷ 292 ns is 68M.
		{sectorReads, "", "backend.command_bus=false", 0.7, 0.8},
		{sectorReads, "", "backend.independent_planes=false", 0.16, 0.19},
		{sectorReads, "", "ecc.fallback=0.01", 0.97, 1.01},
		{sectorReads, "", "ecc.fallback=0.5", 0.28, 0.4},
		{sectorReads, "", "controller.iops=9000000", 0.095, 0.105},
		{sectorReads, "", "link.bandwidth=4.6GB/s", 0.095, 0.105},
		{sectorReads, "", "link.packet_rate=27000000", 0.095, 0.105},
		// A die is held for 44.7 µs instead of 40.
		{pageReads, "backend.independent_planes=false", "backend.overlap=false", 0.87, 0.92},
		{writes, "", "backend.multi_plane=false", 0.24, 0.28},
		{writes, "", "timing.program=1860us,5580us", 0.48, 0.54},
		{setup{profile: "970pro", rw: load.Read, bs: 4096, depth: 8, ios: 5000}, "", "backend.page_reuse=false", 0.2, 0.5},
		{setup{profile: "tlc", rw: load.RandRead, bs: 4096, depth: 128, ios: 50_000}, "", "backend.data_first=true", 0.74, 0.8},
	} {
		both := strings.Fields(test.both)
		checkRatio(t, test.change, rateOf(test.run(t, append(both, test.change)...))/rateOf(test.run(t, both...)), test.low, test.high)
	}
}

func TestSmallReadsScaleOnlyOnStorageNext(t *testing.T) {
	gain := func(c setup, set ...string) float64 {
		small := rateOf(c.run(t, set...))
		c.bs = 4096
		return small / rateOf(c.run(t, set...))
	}
	checkRatio(t, "next-slc", gain(sectorReads), 4.5, 6)
	checkRatio(t, "next-slc with no inner code", gain(sectorReads, "ecc.sector_code=false"), 0.98, 1.02)
	checkRatio(t, "970pro", gain(setup{profile: "970pro", rw: load.RandRead, bs: 512, depth: 128, ios: 50_000}), 0.98, 1.02)
}

func TestSuspensionCutsTheReadTailUnderWrites(t *testing.T) {
	reads := func(set ...string) result.Latency {
		return setup{profile: "tlc", rw: load.RandRW, bs: 4096, depth: 16, ios: 20_000, steady: true}.run(t, set...).Read.Latency
	}
	plain := reads()
	checkRatio(t, "mean with read first", reads("backend.read_first=true").Mean/plain.Mean, 0, 0.97)
	checkRatio(t, "p99 with suspension", reads("backend.read_first=true", "backend.program_suspends=8", "backend.erase_suspends=100").P99/plain.P99, 0, 0.5)
}

func TestSmallUnitsGatherWrites(t *testing.T) {
	writes := setup{profile: "970pro", rw: load.RandWrite, bs: 512, depth: 1, ios: 4096}
	for set, want := range map[string]result.WriteCauses{
		"ftl.mapping_unit=512":               {Host: 2 * units.MiB},
		"ftl.mapping_unit=4KiB":              {Host: 16 * units.MiB},
		"ftl.mapping_unit=512 buffer.size=0": {Host: 2 * units.MiB, Metadata: 126 * units.MiB},
	} {
		if got := writes.run(t, append(strings.Fields(set), "ftl.overprovision=1")...).Drive.FlashBytesByCause; got != want {
			t.Errorf("%s: %+v, want %+v", set, got, want)
		}
	}
}

func TestSteadyStateKeepsBlocksTogether(t *testing.T) {
	run := setup{profile: "next-slc", rw: load.RandRead, bs: 4096, depth: 1, ios: 1000, steady: true}.run(t, "ftl.overprovision=1")
	// Collection packs units, so a block may come to lie across two pages, but not eight.
	if run.Drive.FlashReads > 2000 {
		t.Errorf("1,000 reads of 4 KiB took %d page reads", run.Drive.FlashReads)
	}
}

func TestMapCachePartsRandomFromSequential(t *testing.T) {
	const cache = "ftl.map_cache=16KiB"
	rate := func(rw string, bs int64, depth int, set ...string) float64 {
		return setup{profile: "tlc", rw: rw, bs: bs, depth: depth, ios: min(20_000, units.GiB/bs)}.run(t, set...).Read.BytesPerSecond
	}
	gap := func(bs int64, depth int, set ...string) float64 {
		return rate(load.Read, bs, depth, set...) / rate(load.RandRead, 4096, depth, set...)
	}
	checkRatio(t, "whole map", gap(4096, 1), 0.99, 1.01)
	checkRatio(t, "cached map", gap(4096, 1, cache), 1.9, 2)
	checkRatio(t, "cached map, deep queue, host link", gap(4096, 128, cache, "link.bandwidth=2GB/s"), 1, 1.2)
	checkRatio(t, "long runs, depth 128 against 1", gap(units.MiB, 128, cache)/gap(units.MiB, 1, cache), 0, 0.1)
}

func TestShortRunsIntoABufferAreFlagged(t *testing.T) {
	for ios, flagged := range map[int64]bool{1000: true, 10_000: false} {
		warnings := setup{profile: "970pro", rw: load.RandWrite, bs: 4096, depth: 1, ios: ios}.run(t).Warnings
		if strings.Contains(strings.Join(warnings, ""), "write buffer") != flagged {
			t.Errorf("%d writes: %q", ios, warnings)
		}
	}
}
