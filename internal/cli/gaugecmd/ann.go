package gaugecmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/advice/ann"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
)

func annCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ann",
		Short: "Predict two-stage nearest-neighbour search on flash against DRAM size",
		Long: `Predict two-stage nearest-neighbour search on flash against DRAM size.

As in "Five-Minute Rule 40 Years Later", a query walks an HNSW graph of reduced
vectors, whose upper layers DRAM caches, and then reads the full vectors of the
few candidates that it promotes. Each figure names the limit that binds.

The drive is from first principles, or --measured: randread, best at the sizes
of both the reduced and the full vector.`,
		Example: `  flashgauge ann
  flashgauge ann --platform gpu --full-size 3k --promote 8 --visits 5000
  flashgauge ann --measured drive.json --vectors 1G --dram 16GB,64GB`,
	}
	machines, s, f := newMachineFlags(cmd), ann.Default(), cmd.Flags()
	var sizes []int64
	var shares []float64
	f.Var(rangeFlag(&s.Index.LayerShrink, 2, 1e6), "layer-shrink", "how many times fewer nodes each layer has than the one below")
	f.Var(rangeFlag(&s.Index.VisitShrink, 1, 1e6), "visit-shrink", "how many times fewer visits each layer has than the one below")
	vectors, visits := int64(s.Index.Vectors), int64(s.Index.Visits)
	f.Var(wholeFlag(&vectors), "vectors", "the number of vectors")
	f.Var(wholeFlag(&visits), "visits", "the nodes that a query compares")
	f.Var(blockFlag(&s.Index.NodeSize), "reduced-size", "the size of a reduced vector with its links")
	f.Var(many(&sizes, blockFlag), "full-size", "the sizes of a full vector (default 2k,4k,6k,8k)")
	f.Var(many(&shares, percentFlag), "promote", "the percentage of visits that read the full vector, for each size or for all (default 5,10,15,20)")
	f.Var(many(&s.DRAM, bytesFlag), "dram", "the sizes of the cache")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		s.Index.Vectors, s.Index.Visits, s.DRAM = float64(vectors), float64(visits), sortedUnique(s.DRAM)
		if s.Reranks, err = pairReranks(s.Reranks, sizes, shares); err != nil {
			return err
		}
		if s.Machines, err = machines.machines(); err != nil {
			return err
		}
		r, err := ann.Compute(s)
		if err != nil {
			return err
		}
		return cmdline.Print(cmd, r, r.Write)
	}
	return cmd
}

// pairReranks joins --full-size with --promote. Either may be left to the
// paper's cases, where those have an answer.
func pairReranks(paper []ann.Rerank, sizes []int64, shares []float64) ([]ann.Rerank, error) {
	known := map[int64]float64{}
	chosen := len(sizes) > 0
	for _, r := range paper {
		known[r.FullSize] = r.Share
		if !chosen {
			sizes = append(sizes, r.FullSize)
		}
	}
	if len(shares) > 1 && len(shares) != len(sizes) {
		return nil, usage.Errorf("--promote has %d values for %d of --full-size; give one for each, or one for all", len(shares), len(sizes))
	}
	var reranks []ann.Rerank
	for i, size := range sizes {
		share, ok := known[size]
		if len(shares) > 0 {
			share = shares[i%len(shares)]
		} else if !ok {
			return nil, usage.Errorf("--full-size %d needs --promote, as the paper has no share for that size", size)
		}
		reranks = append(reranks, ann.Rerank{FullSize: size, Share: share})
	}
	return reranks, nil
}
