// Package kvstudy models the key-value store of Zhang et al., "Five-Minute Rule
// 40 Years Later" (section VII-A): a blocked cuckoo table on SSDs with a
// write-ahead log, and DRAM only as a cache of hot items. A Study runs a Store
// on some machines; each Curve is one machine, mix and locality against DRAM.
package kvstudy

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/advice/locality"
	"flashemu/internal/advice/throughput"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "kv-cuckoo"
	Version = 1
)

// A key lies in either of its two buckets, so finding it reads one or both, and
// showing that it is absent reads both.
const (
	readsToFind = 1.5
	readsToMiss = 2
)

// A Store is the table and its log. Sizes are bytes.
type Store struct {
	Items      float64 `json:"items"`
	ItemSize   int64   `json:"item_bytes"`
	LoadFactor float64 `json:"load_factor"`
	// BucketSize at 0 is each drive's smallest efficient request.
	BucketSize int64 `json:"bucket_bytes,omitempty"`
	// InsertShare is the fraction of PUTs that add a key; the rest update one.
	InsertShare float64 `json:"insert_share"`
	// LogSize is how much the log gathers before it is merged into the table.
	LogSize float64 `json:"log_bytes"`
}

// A Study is a store and the cases to evaluate.
type Study struct {
	Store    Store                `json:"store"`
	Machines []throughput.Machine `json:"machines"`
	// GetShares are fractions of operations. If it is empty, the paper's four
	// are taken, as far as a measured drive's runs cover them.
	GetShares []float64 `json:"get_shares"`
	Sigmas    []float64 `json:"sigmas"`
	DRAM      []float64 `json:"dram_bytes"`
}

// Default is the paper's study without its machines. The sizes of the log and
// of DRAM are assumed.
func Default() Study {
	return Study{
		Store:  Store{Items: 80e9, ItemSize: 64, LoadFactor: 0.7, InsertShare: 0.2, LogSize: 16e9},
		Sigmas: []float64{1.2, 0.4}, DRAM: []float64{32e9, 64e9, 128e9, 256e9, 512e9},
	}
}

// A Curve is throughput against DRAM size.
type Curve struct {
	Machine    string  `json:"machine"`
	BucketSize int64   `json:"bucket_bytes"`
	GetShare   float64 `json:"get_share"`
	Sigma      float64 `json:"sigma"`
	Points     []Point `json:"points"`
}

// A Point is the operations a second with one size of DRAM.
type Point struct {
	DRAM float64 `json:"dram_bytes"`
	throughput.Rate
	HitRate float64 `json:"hit_rate"`
	Reads   float64 `json:"reads_per_op"`
	Writes  float64 `json:"writes_per_op"`
}

// A Result is the curves of a Study.
type Result struct {
	Kind     string   `json:"kind"`
	Version  int      `json:"format_version"`
	Curves   []Curve  `json:"curves"`
	Study    Study    `json:"inputs"`
	Warnings []string `json:"warnings,omitempty"`
	Notes    []string `json:"notes,omitempty"`
}

// Compute evaluates every machine, locality and mix.
func Compute(s Study) (Result, error) {
	r := Result{Kind: Kind, Version: Version}
	chosen := len(s.GetShares) > 0
	if !chosen {
		s.GetShares = []float64{1, 0.9, 0.7, 0.5}
	}
	var uncovered error
	for _, m := range s.Machines {
		for _, sigma := range s.Sigmas {
			for _, gets := range s.GetShares {
				curve, err := s.curve(m, sigma, gets)
				switch {
				case err == nil:
					r.Curves = append(r.Curves, curve)
				case chosen || !errors.Is(err, throughput.ErrUnmeasured):
					return Result{}, err
				default:
					uncovered = cmp.Or(uncovered, err)
				}
			}
		}
	}
	if len(r.Curves) == 0 {
		return Result{}, cmp.Or(uncovered, usage.Errorf("the study has no machine or no locality"))
	}
	if uncovered != nil {
		r.Notes = append(r.Notes, fmt.Sprintf("Some mixes are left out, as %v.", uncovered))
	}
	r.Study, r.Warnings = s, throughput.Warnings(s.Machines)
	if i := slices.IndexFunc(s.DRAM, func(dram float64) bool { return dram >= s.Store.bytes() }); i >= 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("all %s of items fit in %s of DRAM, so from there on a GET's rate is the DRAM's and says nothing of the drive",
			units.DecimalSize(s.Store.bytes()), units.DecimalSize(s.DRAM[i])))
	}
	return r, nil
}

func (s Store) bytes() float64 { return s.Items * float64(s.ItemSize) }

func (s Study) curve(m throughput.Machine, sigma, gets float64) (Curve, error) {
	store := s.Store
	store.BucketSize = cmp.Or(store.BucketSize, m.Drive.Unit())
	if err := store.check(); err != nil {
		return Curve{}, err
	}
	c := Curve{Machine: m.Name, BucketSize: store.BucketSize, GetShare: gets, Sigma: sigma}
	keys := locality.LogNormal{Count: store.Items, Rate: 1, Sigma: sigma}
	putReads, putWrites := store.PutCost(keys)
	for _, dram := range s.DRAM {
		miss := keys.Missed(dram / float64(store.ItemSize))
		p := Point{DRAM: dram, HitRate: 1 - miss, Reads: gets*miss*readsToFind + (1-gets)*putReads, Writes: (1 - gets) * putWrites}
		var err error
		p.Rate, err = m.Rate(throughput.Demand{
			Requests:    []throughput.Requests{{BlockSize: store.BucketSize, Reads: p.Reads, Writes: p.Writes}},
			CachedBytes: p.HitRate * float64(store.ItemSize),
		})
		if err != nil {
			return Curve{}, err
		}
		c.Points = append(c.Points, p)
	}
	return c, nil
}

func (s Store) slots() float64 { return float64(s.BucketSize / s.ItemSize) }

// highestLoad is a little under the load factor at which a table with two
// choices of bucket stops taking keys, by the items in a bucket.
func (s Store) highestLoad() float64 {
	return [...]float64{0.49, 0.89, 0.95, 0.97}[int(min(s.slots(), 4))-1]
}

func (s Store) check() error {
	switch {
	case s.ItemSize > s.BucketSize:
		return usage.Errorf("an item of %s does not fit a bucket of %s; give a larger --bs", units.BlockSize(s.ItemSize), units.BlockSize(s.BucketSize))
	case s.LoadFactor > s.highestLoad():
		return usage.Errorf("--load-factor %g is more than buckets of %g items can reach; use at most %g", s.LoadFactor, s.slots(), s.highestLoad())
	case s.LogSize < float64(s.ItemSize):
		return usage.Errorf("--log-size must hold at least one item")
	}
	return nil
}

// PutCost gives the buckets that a PUT reads and writes. It is appended to the
// log; when that is full, PUTs to one key or one bucket are merged, and each
// bucket is read, changed and written. An insert may displace a chain of items.
func (s Store) PutCost(keys locality.LogNormal) (reads, writes float64) {
	puts, buckets := s.LogSize/float64(s.ItemSize), s.Items/s.slots()/s.LoadFactor
	inserts := s.InsertShare * puts
	updates := keys.Distinct(puts - inserts)
	touched := func(visits float64) float64 { return -buckets * math.Expm1(-visits/buckets) }
	full := math.Pow(s.LoadFactor, s.slots())
	displaced := inserts * full * full / (1 - full)
	reads = touched(readsToFind*updates+readsToMiss*inserts) + displaced
	writes = touched(updates+inserts) + displaced + puts/s.slots()
	return reads / puts, writes / puts
}
