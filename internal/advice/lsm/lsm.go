// Package lsm prices an LSM tree's queries, scans and compactions on a drive
// that package mqssd has fitted, by section 5 of Ransom, Lim and Mitzenmacher,
// "Multi-Queue SSD I/O Modeling". A Tree is the data and its use; a Layout is
// one fanout, or the single level, with its costs.
//
// The paper gives orders of growth. Their constants are 1 here, so the costs
// rank layouts and do not predict a benchmark.
package lsm

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"flashemu/internal/advice/mqssd"
	"flashemu/internal/base/usage"
)

// Kind and Version identify a Result's JSON.
const (
	Kind    = "lsm"
	Version = 1
)

// A Tree is a database and its use. Sizes are bytes.
type Tree struct {
	// DataSize, FileSize, BlockSize and L0Files are the paper's N, T, B′ and C.
	DataSize  int64 `json:"data_bytes"`
	FileSize  int64 `json:"file_bytes"`
	BlockSize int64 `json:"block_bytes"`
	L0Files   int64 `json:"l0_files"`
	EntrySize int64 `json:"entry_bytes"`
	ScanSize  int64 `json:"scan_bytes"`
	// BloomBits is the bits a key of each file's filter; the paper has none.
	BloomBits float64 `json:"bloom_bits"`
	// Threads is the concurrency of queries and scans, CompactionThreads that of
	// a levelled tree's compactions, and Subcompactions that of a single level's.
	// At 0, Compute chooses.
	Threads           int64 `json:"threads"`
	CompactionThreads int64 `json:"compaction_threads"`
	Subcompactions    int64 `json:"subcompactions"`
	// WriteShare and ScanShare are fractions of operations; the rest are queries.
	WriteShare float64 `json:"write_share"`
	ScanShare  float64 `json:"scan_share"`
	Fanouts    []int64 `json:"fanouts"`
}

// Default has RocksDB's own sizes, and an assumed use.
func Default() Tree {
	return Tree{
		DataSize: 100 << 30, FileSize: 64 << 20, BlockSize: 4096, L0Files: 4, EntrySize: 128, ScanSize: 1 << 20,
		WriteShare: 0.5, Fanouts: []int64{2, 4, 8, 10, 16, 32, 64},
	}
}

// A Layout is one shape of the tree. Its costs are microseconds of the drive's
// time for one operation.
type Layout struct {
	// Fanout is 0 for the single level.
	Fanout int64 `json:"fanout"`
	// Runs is the sorted runs that a read looks at.
	Runs float64 `json:"sorted_runs"`
	// Rewrites is the files that compaction rewrites for each one flushed.
	Rewrites float64 `json:"write_amplification"`
	Query    float64 `json:"query_us"`
	Scan     float64 `json:"scan_us"`
	Insert   float64 `json:"compaction_us"`
	// Mean weighs the three by the tree's mix.
	Mean float64 `json:"mean_us"`
}

// A Result is the layouts' costs, and the cheapest as RocksDB's options.
type Result struct {
	Kind    string   `json:"kind"`
	Version int      `json:"format_version"`
	Target  string   `json:"target"`
	Tree    Tree     `json:"inputs"`
	Layouts []Layout `json:"layouts"`
	Best    Layout   `json:"best"`
	// ByThreads is the best layout again, with every concurrency set to Threads.
	ByThreads []Scaled `json:"by_threads"`
	Options   []Option `json:"rocksdb_options"`
	Warnings  []string `json:"warnings,omitempty"`
	Notes     []string `json:"notes,omitempty"`
}

// Scaled is a layout at one concurrency.
type Scaled struct {
	Threads int64 `json:"threads"`
	Layout
}

// Compute prices each of the tree's fanouts and the single level.
func Compute(fit mqssd.Fit, tree Tree) (Result, error) {
	if fit.Read == nil || fit.Write == nil {
		return Result{}, usage.Errorf("compaction reads and writes, and the fit has only one of them; sweep both randread and randwrite")
	}
	m := model{tree, fit.Read, fit.Write}
	if err := cmp.Or(m.check(), m.chooseThreads()); err != nil {
		return Result{}, usage.Wrap(err)
	}
	r := Result{Kind: Kind, Version: Version, Target: fit.Target, Tree: m.Tree, Warnings: fit.Warnings}
	for _, fanout := range slices.Concat(slices.Compact(slices.Sorted(slices.Values(tree.Fanouts))), []int64{0}) {
		r.Layouts = append(r.Layouts, m.layout(fanout))
	}
	r.Best = slices.MinFunc(r.Layouts, func(a, b Layout) int { return cmp.Compare(a.Mean, b.Mean) })
	for _, k := range m.depths() {
		scaled := m
		scaled.Threads, scaled.CompactionThreads, scaled.Subcompactions = k, k, k
		r.ByThreads = append(r.ByThreads, Scaled{k, scaled.layout(r.Best.Fanout)})
	}
	r.Options = m.options(r.Best)
	r.Notes = []string{"Costs are the drive's time, with no block cache and the paper's constants taken as 1: they rank layouts, and do not predict db_bench."}
	if tree.BloomBits == 0 && r.Best.Fanout != 0 {
		r.Notes = append(r.Notes, "As in the paper there are no Bloom filters; --bloom-bits 10 shows what they save.")
	}
	return r, nil
}

type model struct {
	Tree
	read, write *mqssd.Side
}

func (m model) check() error {
	switch {
	case m.EntrySize > m.FileSize || m.BlockSize > m.FileSize:
		return fmt.Errorf("--file-size must be at least --entry-size and --block-size")
	case float64(m.DataSize) < float64(m.L0Files)*float64(m.FileSize):
		return fmt.Errorf("--data fits in level 0 (--l0-files × --file-size), so there is no tree to shape; give more data")
	case m.WriteShare+m.ScanShare > 1+1e-9:
		return fmt.Errorf("--writes and --scans add up to more than 100%%")
	case slices.ContainsFunc(m.Fanouts, func(f int64) bool { return f < 2 }):
		return fmt.Errorf("a --fanout must be 2 or more")
	}
	return nil
}

// depths gives the queue depths at which reads were fitted, within the range over
// which writes were.
func (m model) depths() []int64 {
	var depths []int64
	low, high := m.write.Range()
	for _, c := range m.read.Costs {
		if c.K >= low && c.K <= high {
			depths = append(depths, int64(c.K))
		}
	}
	return depths
}

// chooseThreads fills in the concurrencies, and keeps them where the fit holds.
func (m *model) chooseThreads() error {
	const (
		usualThreads    = 16
		usualCompaction = 4   // Levels and key ranges allow few compactions at once.
		nearBest        = 1.1 // Within this factor of the best cost, more subcompactions only take cores.
	)
	depths := m.depths()
	if len(depths) == 0 {
		return fmt.Errorf("the reads and the writes were measured at different depths; sweep both over the same ones")
	}
	low, high := depths[0], depths[len(depths)-1]
	cheapest := slices.MinFunc(depths, func(a, b int64) int { return cmp.Compare(m.rewrite(float64(a)), m.rewrite(float64(b))) })
	enough := depths[slices.IndexFunc(depths, func(k int64) bool { return m.rewrite(float64(k)) <= nearBest*m.rewrite(float64(cheapest)) })]
	for _, t := range []struct {
		flag  string
		value *int64
		usual int64
	}{{"threads", &m.Threads, usualThreads}, {"compaction-threads", &m.CompactionThreads, usualCompaction}, {"subcompactions", &m.Subcompactions, enough}} {
		*t.value = cmp.Or(*t.value, min(max(t.usual, low), high))
		if *t.value < low || *t.value > high {
			return fmt.Errorf("--%s %d is outside the depths that were fitted, %d to %d", t.flag, *t.value, low, high)
		}
	}
	return nil
}

// rewrite is the cost of reading and writing one file.
func (m model) rewrite(k float64) float64 {
	return stream(m.read, k, 1, float64(m.FileSize)) + stream(m.write, k, 1, float64(m.FileSize))
}

// stream is the model's time for a long transfer, but no less than the best
// measured bandwidth allows.
func stream(s *mqssd.Side, k, requests, bytes float64) float64 {
	return max(s.Time(k, requests, bytes), bytes/mqssd.PageSize*s.Fastest())
}

// levels is log_F(N ÷ CT). There is always a level below level 0.
func (m model) levels(fanout int64) float64 {
	return max(math.Log(float64(m.DataSize)/float64(m.L0Files)/float64(m.FileSize))/math.Log(float64(fanout)), 1)
}

// layout evaluates eqs. 9 and 10, or for a fanout of 0 eqs. 11 and 12.
func (m model) layout(fanout int64) Layout {
	file, k := float64(m.FileSize), float64(m.Threads)
	entries, files := file/float64(m.EntrySize), float64(m.DataSize)/file
	l, compactors := Layout{Fanout: fanout}, float64(m.CompactionThreads)
	if fanout == 0 {
		// A flushed file touches a file for each of its entries, or all there are.
		l.Runs, l.Rewrites = 1, min(entries, files)
		compactors = max(min(float64(m.Subcompactions), l.Rewrites), float64(m.depths()[0]))
	} else {
		// No level has more files to overlap than the tree has.
		l.Runs = float64(m.L0Files) + m.levels(fanout)
		l.Rewrites = float64(m.L0Files) + min(float64(fanout), files)*m.levels(fanout)
	}
	l.Insert = l.Rewrites / entries * m.rewrite(compactors)
	probe := m.read.Time(k, 1, max(float64(m.BlockSize), mqssd.PageSize))
	falsePositives := math.Exp(-m.BloomBits * math.Ln2 * math.Ln2)
	l.Query = (1 + (l.Runs-1)*falsePositives) * probe
	l.Scan = l.Runs*probe + stream(m.read, k, float64(m.ScanSize)/file, float64(m.ScanSize))
	l.Mean = m.WriteShare*l.Insert + m.ScanShare*l.Scan + m.QueryShare()*l.Query
	return l
}

// QueryShare is the fraction of operations that are point queries.
func (t Tree) QueryShare() float64 { return max(math.Round((1-t.WriteShare-t.ScanShare)*1e12)/1e12, 0) }
