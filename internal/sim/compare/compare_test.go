package compare

import (
	"slices"
	"testing"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim"
	"flashemu/internal/workload/load"
	"flashemu/raid"
)

func example(t *testing.T, name string) *arrayfile.File {
	t.Helper()
	f, err := arrayfile.Read("../../../examples/arrays/" + name + ".toml")
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func mixed(theta float64, warmup int64) load.Spec {
	s := load.Default()
	s.RW, s.ReadMix, s.BlockSize, s.Depth = load.RandRW, 70, 64*units.KiB, 32
	s.Seed, s.Warmup, s.IOs = 1, warmup, 6000
	if theta > 0 {
		s.Dist = load.Dist{Kind: load.Zipf, Theta: theta}
	}
	return s
}

func TestAdaptiveAgainstSymmetric(t *testing.T) {
	cases := []struct {
		pool  string
		spec  load.Spec
		least float64
	}{
		{"equal", mixed(1.2, 2000), 0.95},
		{"raid5-small", mixed(0, 2000), 0.95},
		{"raid5-small", mixed(1.2, 25_000), 1.9},
		{"raid6-small", mixed(1.2, 15_000), 1.9},
	}
	if testing.Short() {
		cases = cases[:1]
	}
	for _, c := range cases {
		r, err := Run(t.Context(), example(t, c.pool), c.spec, Options{stack.Fill, 1, func(float64) {}})
		if err != nil {
			t.Fatal(err)
		}
		symmetric, adaptive := r.Rows[0], r.Rows[3]
		if adaptive.Speedup < c.least || symmetric.Speedup != 1 || adaptive.Runs[0].Read.Bytes != symmetric.Runs[0].Read.Bytes {
			t.Errorf("%s, %s: adaptive is %.2f× symmetric, want at least %.2f× on the same requests", c.pool, c.spec.Dist, adaptive.Speedup, c.least)
		}
	}
}

func TestWritesToUnsteadyDrivesAreWarnedOf(t *testing.T) {
	p, err := profile.Load(profile.Choice{Profile: "sata", Size: 8 * units.MiB})
	if err != nil {
		t.Fatal(err)
	}
	f := &arrayfile.File{Shape: raid.Shape{Level: 5, Width: 3, Chunk: 64 * units.KiB}, Members: []*profile.Profile{p, p, p}}
	for _, c := range []struct {
		precondition string
		reads        float64
		want         bool
	}{{stack.Fill, 70, true}, {stack.Fill, 100, false}, {stack.Steady, 70, false}} {
		spec := mixed(0, 0)
		spec.ReadMix, spec.IOs = c.reads, 50
		r, err := Run(t.Context(), f, spec, Options{c.precondition, 1, func(float64) {}})
		if err != nil {
			t.Fatal(err)
		}
		if slices.Contains(r.Warnings, unsteady) != c.want {
			t.Errorf("%+v: the warnings are %q", c, r.Warnings)
		}
	}
}

func TestReadsRecoverFromAFailSlowMember(t *testing.T) {
	var rates []float64
	for _, factor := range []float64{1, 5} {
		s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{Array: example(t, "equal")})
		if err == nil {
			err = s.Precondition(t.Context(), stack.Fill, nil)
		}
		if err != nil {
			t.Fatal(err)
		}
		spec := mixed(0, 15_000)
		spec.ReadMix, spec.BlockSize = 100, 4*units.KiB
		run, err := sim.OnStack(t.Context(), s, &spec, sim.Options{Fault: &fault.Fault{Kind: fault.Slow, Factor: factor, Member: new(0)}})
		if err != nil || run.Drive.Members[0].Member.Fast != (factor == 1) {
			t.Fatalf("%v× slower: the member is %+v (%v)", factor, run.Drive.Members[0].Member, err)
		}
		rates = append(rates, run.Read.IOPS)
	}
	if rates[1] < 0.7*rates[0] {
		t.Errorf("%.0f reads a second became %.0f", rates[0], rates[1])
	}
}
