package load

import (
	"errors"
	"fmt"
	"io"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"gonum.org/v1/gonum/stat/distuv"
	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

func parse(args ...string) (*Spec, error) {
	spec := Default()
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	spec.AddSimFlags(flags)
	return &spec, flags.Parse(args)
}

func specOf(t testing.TB, args string) *Spec {
	t.Helper()
	spec, err := parse(strings.Fields(args)...)
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func open(t testing.TB, opener func(int64) (Source, error), size int64) Source {
	t.Helper()
	source, err := opener(size)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { source.Close() })
	return source
}

// take reads up to n accesses, so many at a time.
func take(t testing.TB, source Source, n, batch int) []Access {
	t.Helper()
	all := make([]Access, n)
	for have := 0; have < n; {
		got, err := source.Read(all[have:min(have+batch, n)])
		if errors.Is(err, io.EOF) {
			return all[:have]
		} else if err != nil {
			t.Fatal(err)
		}
		have += got
	}
	return all
}

// checkFit is Pearson's test of counts against weights.
func checkFit(t *testing.T, name string, counts, weights []float64) {
	t.Helper()
	var draws, sum, chi float64
	for i := range counts {
		draws, sum = draws+counts[i], sum+weights[i]
	}
	for i := range counts {
		want := draws * weights[i] / sum
		chi += (counts[i] - want) * (counts[i] - want) / want
	}
	if p := (distuv.ChiSquared{K: float64(len(counts) - 1)}).Survival(chi); !(p > 1e-4) {
		t.Errorf("%s: chi-squared %.1f over %d bins, p = %g", name, chi, len(counts), p)
	}
}

func TestDistributions(t *testing.T) {
	const blocks = 50
	hotCold := func(k float64) float64 { return map[bool]float64{true: 0.8 / 10, false: 0.2 / 40}[k <= 10] }
	weights := map[string]func(rank float64) float64{
		"uniform": func(float64) float64 { return 1 }, "hotcold:0.8/0.2": hotCold, "hotcold:80/20": hotCold,
	}
	for _, theta := range []float64{0.01, 0.5, 0.99, 1 - 1e-11, 1, 1.2, 2.5} {
		weights[fmt.Sprint("zipf:", theta)] = func(k float64) float64 { return math.Pow(k, -theta) }
	}
	for dist, weight := range weights {
		source := open(t, specOf(t, "--footprint 25% --dist "+dist).Open, 4*blocks*4096)
		seen := make([]float64, blocks)
		for _, a := range take(t, source, 200000, 1000) {
			seen[a.Offset/4096]++
		}
		var counts, want []float64
		for rank := range uint64(blocks) {
			block := rank
			if g := source.(*generator); g.rankToBlock.n > 0 {
				block = g.rankToBlock.of(rank)
			}
			counts, want = append(counts, seen[block]), append(want, weight(float64(rank+1)))
		}
		checkFit(t, dist, counts, want)
	}
}

func TestZipfOnATebibyte(t *testing.T) {
	const blocks = 1 << 28
	for _, theta := range []float64{0.6, 1, 1.3} {
		// Bin i holds the ranks from 4^i, summed where they are few and integrated beyond.
		counts, want := make([]float64, 14), make([]float64, 14)
		for i := range want {
			low, high := math.Pow(4, float64(i)), math.Pow(4, float64(i+1))
			for k, step := low, max(1, low/4096); k < high; k += step {
				want[i] += step * math.Pow(k+(step-1)/2, -theta)
			}
		}
		z, r := newZipf(theta, blocks-1), newRNG(1)
		for range 200000 {
			counts[math.Ilogb(float64(z.rank(&r)+1))/2]++
		}
		checkFit(t, fmt.Sprint(theta), counts, want)
	}
	z, r := newZipf(1e300, blocks), newRNG(1)
	if rank := z.rank(&r); rank != 0 {
		t.Errorf("the steepest law drew rank %d", rank)
	}
}

func TestPermutation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n, r := rapid.Int64Range(1, 3000).Draw(t, "n"), newRNG(rapid.Uint64().Draw(t, "seed"))
		s, seen := newPermutation(n, &r), make([]bool, n)
		for x := range uint64(n) {
			seen[s.of(x)] = true
		}
		if slices.Contains(seen, false) {
			t.Fatal("not a bijection")
		}
	})
	r := newRNG(1)
	s, regions, stripes := newPermutation(64*500000, &r), make([]float64, 64), make([]float64, 64)
	for rank := range uint64(6400) {
		regions[s.of(rank)/500000]++
		stripes[s.of(rank)%64]++
	}
	checkFit(t, "hot blocks by region", regions, slices.Repeat([]float64{1}, 64))
	checkFit(t, "hot blocks by die", stripes, slices.Repeat([]float64{1}, 64))
}

func TestSeedAloneDecides(t *testing.T) {
	spec := specOf(t, "--rw randrw --rwmixread 70 --dist zipf:0.9 --ios 9k --warmup 1k")
	first := take(t, open(t, spec.Open, units.TiB), 20000, 7)
	if len(first) != 10000 || !slices.Equal(first, take(t, open(t, spec.Open, units.TiB), 20000, 512)) {
		t.Errorf("%d accesses, or others in larger batches", len(first))
	}
	ops := make([]float64, 2)
	for _, a := range first {
		ops[a.Op]++
	}
	checkFit(t, "mix", ops, []float64{70, 30})
	if spec.Seed++; slices.Equal(first, take(t, open(t, spec.Open, units.TiB), 20000, 512)) {
		t.Error("the seed changes nothing")
	}
}

func TestSequentialWrapsAtTheFootprint(t *testing.T) {
	for i, a := range take(t, open(t, specOf(t, "--rw write --bs 8k --footprint 28k --ios 2").Loop, units.GiB), 7, 2) {
		if want := (Access{Op: device.Write, Offset: int64(i%3) * 8192, Length: 8192, Bytes: 8192}); a != want {
			t.Errorf("access %d is %+v", i, a)
		}
	}
}

func TestRefusals(t *testing.T) {
	for args, want := range map[string]string{
		"--bs 4kB": "did you mean 4KiB", "--bs 0": "out of range", "--bs 2M": "holds no block",
		"--iodepth 0": "out of range", "--ios 0": "out of range",
		"--rwmixread 70": "use --rw randrw", "--rw randrw --rwmixread 0.7": "write 70% or 0.7%", "--rwmixread nan": "percentage",
		"--rw write --dist zipf:1": "use --rw randwrite", "--dist zipf": "needs an exponent", "--dist zipf:0": "above 0",
		"--dist hotcold:80/0.2": "out of range", "--dist hotcold:1/1": "out of range", "--dist pareto:1": "not one of",
		"--footprint 30": "like 30%", "--footprint 0": "like 30%", "--footprint 2M": "larger than the drive",
		"--trace x --bs 4k": "--bs does not apply", "--trace-volume 1": "add --trace", "--trace=": "is empty",
		"--trace x --trace-format csv": "not one of msr", "--trace no/such": "no such file", "--trace .": "is a directory",
	} {
		spec, err := parse(strings.Fields(args)...)
		if err == nil {
			if _, err = spec.Open(units.MiB); !usage.Is(err) {
				t.Errorf("%s: %v is not marked as wrong usage", args, err)
			}
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func TestArgsParseToTheSameLoad(t *testing.T) {
	for _, args := range []string{
		"--rw randrw --rwmixread 0 --dist uniform --warmup 0 --footprint 7% --bs 16k --ios 1M",
		"--dist hotcold:90/10 --footprint 8G --iodepth 4",
		"--trace a,b --trace-format MSR --trace-volume 8,0 --trace-volume 9",
	} {
		spec := specOf(t, args)
		again, err := parse(spec.Args()...)
		if spec.flags, again.flags = nil, nil; err != nil || !reflect.DeepEqual(spec, again) {
			t.Errorf("%s: %+v became %+v, %v", args, spec, again, err)
		}
	}
}

func TestTraceLoops(t *testing.T) {
	for _, cached := range []bool{true, false} {
		spec := specOf(t, "--trace - --footprint 128k")
		spec.Stdin = strings.NewReader("0,W,65000,1000,0\n0,R,0,512,10\n1,W,0,512,20\n")
		source := open(t, spec.Loop, units.GiB)
		source.(*Replay).caching = cached
		got := take(t, source, 12, 5)
		if want := (Access{Op: device.Write, Offset: 64512, Length: 1536, Bytes: 1000}); got[0] != want {
			t.Errorf("first access %+v", got[0])
		}
		for i, a := range got {
			want := got[i%3]
			if want.At = time.Duration(i) * 10 * time.Microsecond; a != want {
				t.Errorf("cached %v: access %d is %+v, want %+v", cached, i, a, want)
			}
		}
		if w := source.Warnings(); len(w) != 1 || !strings.Contains(w[0], "1 of its 3 requests") {
			t.Errorf("warnings %q", w)
		}
	}
}

func TestLoopNeedsAWrite(t *testing.T) {
	spec := specOf(t, "--trace -")
	spec.Stdin = strings.NewReader("0,R,0,512,10\n")
	source := open(t, spec.Loop, units.GiB)
	take(t, source, 1, 1)
	if _, err := source.Read(make([]Access, 1)); !usage.Is(err) {
		t.Errorf("got %v", err)
	}
}

func FuzzFlags(f *testing.F) {
	f.Add("zipf:0.99", "30%")
	f.Add("zipf:1e-300", "4k")
	f.Add("hotcold:1e-30/0.9999999", "12k")
	f.Fuzz(func(t *testing.T, dist, footprint string) {
		spec, err := parse("--dist", dist, "--footprint", footprint)
		if err != nil {
			return
		}
		source, err := spec.Open(units.TiB)
		if err != nil {
			return
		}
		for _, a := range take(t, source, 100, 100) {
			if a.Offset < 0 || a.Offset+a.Length > spec.FootprintBytes(units.TiB) {
				t.Fatalf("%+v lies outside the footprint", a)
			}
		}
	})
}

func BenchmarkGenerator(b *testing.B) {
	for _, dist := range []string{"uniform", "hotcold:80/20", "zipf:0.99"} {
		b.Run(dist, func(b *testing.B) {
			source := open(b, specOf(b, "--rw randwrite --dist "+dist).Open, 120*units.GiB)
			batch := make([]Access, 256)
			b.ReportAllocs()
			for n := 0; n < b.N; n += len(batch) {
				if _, err := source.Read(batch); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestSequentialMixKeepsTwoSequences(t *testing.T) {
	var next [2]int64
	for _, a := range take(t, open(t, specOf(t, "--rw rw --rwmixread 75").Open, 100*4096), 4000, 7) {
		if a.Offset != next[a.Op]%100*4096 {
			t.Fatalf("%v number %d is at %d", a.Op, next[a.Op], a.Offset)
		}
		next[a.Op]++
	}
	checkFit(t, "the mix", []float64{float64(next[0]), float64(next[1])}, []float64{3, 1})
}

func TestFlagsThatWouldDoNothingAreRefused(t *testing.T) {
	for args, want := range map[string]string{
		"--trace-loops 2":                            "--trace-loops applies to a trace",
		"--job j --trace-speed 2":                    "--trace-speed applies to a trace",
		"--trace t --iodepth 2 --trace-speed 2":      "--trace-speed does not apply with --iodepth",
		"--trace t --iodepth 2 --trace-time-unit us": "--trace-time-unit does not apply with --iodepth",
		"--trace t --trace-loops 0":                  "--trace-loops 0 is out of range",
		"--trace t --numjobs 2":                      "--numjobs does not apply to a trace",
		"--job j --trace t":                          "--trace and --job",
		"--job j --warmup 5":                         "set ramp_time in the file",
		"--job=":                                     "--job is empty",
		"--runtime 0":                                "--runtime 0s is out of range",
		"--numjobs 0":                                "--numjobs 0 is out of range",
		"--numjobs 2 --iodepth 40000":                "requests in flight",
	} {
		if err := specOf(t, args).Validate(); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
