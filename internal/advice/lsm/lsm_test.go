package lsm

import (
	"math"
	"slices"
	"strings"
	"testing"

	"flashemu/internal/advice/mqssd"
	"flashemu/internal/base/usage"
)

// drive has t = 64/k, α = 2, s = 128/k and β = 4, but for a negligible term.
func drive() mqssd.Fit {
	side := func(setup, transfer float64) *mqssd.Side {
		return &mqssd.Side{
			Setup:    mqssd.Rational{Numerator: []float64{setup * 1e12}, Denominator: []float64{1, 1e12}},
			Transfer: mqssd.Rational{Numerator: []float64{transfer}, Denominator: []float64{1}},
			Costs:    []mqssd.Cost{{K: 1}, {K: 4}, {K: 16}, {K: 64}},
		}
	}
	return mqssd.Fit{Read: side(64, 2), Write: side(128, 4)}
}

// tree has 4,000 files of 256 pages, with 1,024 entries each.
func tree() Tree {
	t := Default()
	t.FileSize, t.DataSize, t.EntrySize, t.Fanouts, t.Subcompactions = 1<<20, 4000<<20, 1024, []int64{10, 2, 32}, 64
	return t
}

func compute(t *testing.T, tree Tree) Result {
	t.Helper()
	r, err := Compute(drive(), tree)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestEquations(t *testing.T) {
	r := compute(t, tree())
	ten, single := r.Layouts[1], r.Layouts[3]
	for name, c := range map[string][2]float64{
		"eq. 9":  {ten.Insert, (4 + 10*3) / 1024.0 * (16 + 32 + 256*6)},
		"eq. 10": {ten.Query, (4 + 3) * (4 + 2)},
		"scan":   {ten.Scan, 7*6 + 4 + 256*2},
		"eq. 11": {single.Insert, 1 + 2 + 256*6},
		"eq. 12": {single.Query, 4 + 2},
	} {
		if math.Abs(c[0]/c[1]-1) > 1e-9 {
			t.Errorf("%s gives %g, want %g", name, c[0], c[1])
		}
	}
}

func TestNoFasterThanEverMeasured(t *testing.T) {
	fit := drive()
	fit.Write.Samples = []mqssd.Sample{{PerPage: 90}, {PerPage: 10}}
	r, err := Compute(fit, tree())
	if want := 1 + 256*2 + 256*10.0; err != nil || math.Abs(r.Layouts[3].Insert/want-1) > 1e-9 {
		t.Errorf("got %+v and %v, want a compaction of %g", r.Layouts, err, want)
	}
}

func TestTheMixDecidesTheBestLayout(t *testing.T) {
	for writes, want := range map[float64]Option{1: {"max_bytes_for_level_multiplier", 2}, 0.05: {"max_bytes_for_level_multiplier", 32}, 0: {"num_levels", 2}} {
		tr := tree()
		tr.WriteShare = writes
		if r := compute(t, tr); !slices.Contains(r.Options, want) {
			t.Errorf("%g writes give %v, want %v", writes, r.Options, want)
		}
	}
}

func TestBloomFiltersSpareQueriesAndNotScans(t *testing.T) {
	tr := tree()
	tr.BloomBits = 10
	with, without := compute(t, tr).Layouts[1], compute(t, tree()).Layouts[1]
	if math.Abs(with.Query/6-(1+6*0.0082)) > 0.001 || with.Scan != without.Scan {
		t.Errorf("with %+v, without %+v", with, without)
	}
}

func TestRefusals(t *testing.T) {
	for want, spoil := range map[string]func(*Tree, *mqssd.Fit){
		"--threads 128 is outside": func(t *Tree, _ *mqssd.Fit) { t.Threads = 128 },
		"fits in level 0":          func(t *Tree, _ *mqssd.Fit) { t.DataSize = t.FileSize },
		"more than 100%":           func(t *Tree, _ *mqssd.Fit) { t.ScanShare = 0.6 },
		"2 or more":                func(t *Tree, _ *mqssd.Fit) { t.Fanouts = []int64{1} },
		"randwrite":                func(_ *Tree, f *mqssd.Fit) { f.Write = nil },
	} {
		tr, fit := tree(), drive()
		spoil(&tr, &fit)
		if _, err := Compute(fit, tr); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
