package ann

import (
	"math"
	"testing"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/throughput"
)

func paper(t *testing.T, change func(*Study)) Result {
	s := Default()
	for _, p := range []breakeven.Platform{breakeven.GPU(), breakeven.CPU()} {
		for _, normal := range []bool{false, true} {
			d := breakeven.PaperDesign("slc")
			d.Conventional = normal
			s.Machines = append(s.Machines, throughput.Paper(p, d))
		}
	}
	change(&s)
	r, err := Compute(s)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// The paper has 2 to 3×. Our range is wider, and must overlap it.
func TestStorageNextGain(t *testing.T) {
	r, fewer := paper(t, func(*Study) {}), paper(t, func(s *Study) { s.Index.Visits /= 4 })
	if len(r.Gains) != 2 {
		t.Fatalf("gains: %+v", r.Gains)
	}
	for i, g := range r.Gains {
		if g.Least < 1.5 || g.Least > 2 || g.Most < 2.3 || g.Most > 4.5 || math.Abs(g.Most-fewer.Gains[i].Most) > 1e-9 {
			t.Errorf("%+v, and with fewer visits %+v", g, fewer.Gains[i])
		}
	}
}

func TestByHand(t *testing.T) {
	// Layers of 100, 10 and 1 nodes take 4, 2 and 1 of 7 visits. Ten cached
	// nodes serve the upper two, and a tenth of the lowest.
	r := paper(t, func(s *Study) {
		s.Index = Index{Vectors: 100, NodeSize: 512, Visits: 700, LayerShrink: 10, VisitShrink: 2}
		s.DRAM, s.Reranks = []float64{5120}, []Rerank{{4096, 0.1}}
	})
	read := func(size float64) float64 { return (150e-9 + size/3.6e9) / 20 }
	p, want := r.Curves[0].Points[0], 4*0.7/(360*read(512)+70*read(4096))
	if math.Abs(p.Reads-430) > 1e-9 || math.Abs(p.PerSecond/want-1) > 1e-9 || p.Limit != throughput.LimitSSD {
		t.Errorf("got %+v, want %g a second", p, want)
	}
}
