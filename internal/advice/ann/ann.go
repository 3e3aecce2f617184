// Package ann models the two-stage nearest-neighbour search of Zhang et al.,
// "Five-Minute Rule 40 Years Later" (section VII-B). A query walks an HNSW Index
// of reduced vectors on SSDs, whose upper layers DRAM caches, and then ranks a
// share of its candidates again by their full vectors. A Study runs it on some
// machines; each Curve is one machine and Rerank against DRAM size.
package ann

import (
	"math"

	"flashemu/internal/advice/throughput"
	"flashemu/internal/base/usage"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "ann"
	Version = 1
)

// An Index is the graph and how a query walks it.
type Index struct {
	Vectors float64 `json:"vectors"`
	// NodeSize is the bytes of a reduced vector with its links.
	NodeSize int64 `json:"reduced_bytes"`
	// Visits is the nodes that a query compares, in all layers.
	Visits float64 `json:"visits"`
	// Each layer has LayerShrink times fewer nodes than the one below it, and
	// VisitShrink times fewer of a query's visits.
	LayerShrink float64 `json:"layer_shrink"`
	VisitShrink float64 `json:"visit_shrink"`
}

// A Rerank is the second stage: the share of visits that fetch a full vector.
type Rerank struct {
	FullSize int64   `json:"full_bytes"`
	Share    float64 `json:"promoted_share"`
}

// A Study is an index and the cases to evaluate.
type Study struct {
	Index    Index                `json:"index"`
	Reranks  []Rerank             `json:"reranks"`
	Machines []throughput.Machine `json:"machines"`
	DRAM     []float64            `json:"dram_bytes"`
}

// Default is the paper's study without its machines. The paper does not give
// the walk, so it is assumed: HNSW with M = 16 and a beam of 512, which looks
// at 2M neighbours of each node that it keeps.
func Default() Study {
	return Study{
		Index:   Index{Vectors: 8e9, NodeSize: 512, Visits: 512 * 32, LayerShrink: 16, VisitShrink: 2},
		Reranks: []Rerank{{2048, 0.05}, {4096, 0.10}, {6144, 0.15}, {8192, 0.20}},
		DRAM:    []float64{32e9, 64e9, 128e9, 256e9, 512e9},
	}
}

// A Curve is queries a second against DRAM size.
type Curve struct {
	Machine string `json:"machine"`
	Rerank
	Points []Point `json:"points"`
}

// A Point is the queries a second with one size of DRAM.
type Point struct {
	DRAM float64 `json:"dram_bytes"`
	throughput.Rate
	// HitRate is the share of visits whose reduced vector is cached.
	HitRate float64 `json:"hit_rate"`
	Reads   float64 `json:"reads_per_query"`
}

// A Gain is the range, over all cases, of one machine's rate over another's.
type Gain struct {
	Machine string  `json:"machine"`
	Over    string  `json:"over"`
	Least   float64 `json:"least"`
	Most    float64 `json:"most"`
}

// A Result is the curves of a Study.
type Result struct {
	Kind    string  `json:"kind"`
	Version int     `json:"format_version"`
	Curves  []Curve `json:"curves"`
	// Gains compares each machine with the one on the same host whose drive has a
	// larger Unit: Storage-Next against a normal SSD.
	Gains    []Gain   `json:"gains,omitempty"`
	Study    Study    `json:"inputs"`
	Warnings []string `json:"warnings,omitempty"`
	Notes    []string `json:"notes,omitempty"`
}

// Compute evaluates every machine and second stage.
func Compute(s Study) (Result, error) {
	if s.Index.VisitShrink > s.Index.LayerShrink {
		return Result{}, usage.Errorf("--visit-shrink above --layer-shrink would make the upper layers the coldest; use at most %g", s.Index.LayerShrink)
	}
	r := Result{Kind: Kind, Version: Version, Study: s}
	curves := make([][]Curve, len(s.Machines))
	for i, m := range s.Machines {
		for _, rerank := range s.Reranks {
			curve, err := s.curve(m, rerank)
			if err != nil {
				return Result{}, err
			}
			curves[i] = append(curves[i], curve)
		}
		r.Curves = append(r.Curves, curves[i]...)
	}
	for i, a := range s.Machines {
		for j, b := range s.Machines {
			if a.Host == b.Host && a.Drive.Unit() < b.Drive.Unit() {
				r.Gains = append(r.Gains, gain(curves[i], curves[j]))
			}
		}
	}
	r.Warnings = throughput.Warnings(s.Machines)
	if s.Index.Visits == Default().Index.Visits {
		r.Notes = []string{"The visits of a query are assumed, and every rate is inversely proportional to them; give your index's with --visits."}
	}
	return r, nil
}

func (s Study) curve(m throughput.Machine, rerank Rerank) (Curve, error) {
	ix, c := s.Index, Curve{Machine: m.Name, Rerank: rerank}
	if rerank.FullSize < ix.NodeSize {
		return c, usage.Errorf("--full-size %d is below --reduced-size %d", rerank.FullSize, ix.NodeSize)
	}
	for _, dram := range s.DRAM {
		p := Point{DRAM: dram, HitRate: ix.HitRate(dram / float64(ix.NodeSize))}
		misses, promoted := ix.Visits*(1-p.HitRate), ix.Visits*rerank.Share
		p.Reads = misses + promoted
		var err error
		p.Rate, err = m.Rate(throughput.Demand{
			Requests:    []throughput.Requests{{BlockSize: ix.NodeSize, Reads: misses}, {BlockSize: rerank.FullSize, Reads: promoted}},
			CachedBytes: ix.Visits * p.HitRate * float64(ix.NodeSize),
		})
		if err != nil {
			return c, err
		}
		c.Points = append(c.Points, p)
	}
	return c, nil
}

// HitRate is the share of visits that go to the cached highest nodes. A node of
// one layer is in all below it too, and a layer's visits fall evenly on its nodes.
func (ix Index) HitRate(cached float64) float64 {
	var hits, all float64
	for nodes, visits := ix.Vectors, 1.0; nodes >= 1; nodes, visits = nodes/ix.LayerShrink, visits/ix.VisitShrink {
		hits, all = hits+visits*min(cached/nodes, 1), all+visits
	}
	return hits / all
}

func gain(fast, slow []Curve) Gain {
	g := Gain{Machine: fast[0].Machine, Over: slow[0].Machine, Least: math.Inf(1)}
	for i, c := range fast {
		for j, p := range c.Points {
			ratio := p.PerSecond / slow[i].Points[j].PerSecond
			g.Least, g.Most = min(g.Least, ratio), max(g.Most, ratio)
		}
	}
	return g
}
