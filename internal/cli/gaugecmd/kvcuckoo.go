package gaugecmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/advice/kvstudy"
	"flashemu/internal/base/cmdline"
)

func kvCuckooCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cuckoo",
		Short: "Predict a hash table on flash against DRAM size, GET:PUT mix and locality",
		Long: `Predict a hash table on flash against DRAM size, GET:PUT mix and locality.

The store is the blocked cuckoo table of "Five-Minute Rule 40 Years Later": a
bucket is one block of the SSD, PUTs gather in a write-ahead log, and DRAM only
caches hot items. Each figure names the limit that binds.

The drive is from first principles, or --measured. A mix with PUTs needs
measurements of both reads and writes.`,
		Example: `  flashgauge kv cuckoo
  flashgauge kv cuckoo --platform gpu --gets 95 --dram 64GB,1TB
  flashgauge kv cuckoo --measured drive.json --items 20G --item-size 256`,
	}
	machines, s, f := newMachineFlags(cmd), kvstudy.Default(), cmd.Flags()
	machines.source.costs.withWriteAmp()
	f.Var(amountFlag(&s.Store.Items), "items", "the number of items")
	f.Var(blockFlag(&s.Store.ItemSize), "item-size", "the size of a key with its value")
	f.Var(blockFlag(&s.Store.BucketSize), "bs", "the size of a bucket (default: 512 for Storage-Next, 4KiB for a normal SSD, or the smallest measured)")
	f.Var(rangeFlag(&s.Store.LoadFactor, 0.01, 1), "load-factor", "the share of the table's slots that are full")
	f.Var(percentFlag(&s.Store.InsertShare), "inserts", "the percentage of PUTs that add a key")
	f.Var(bytesFlag(&s.Store.LogSize), "log-size", "what the log gathers before it is merged into the table")
	f.Var(many(&s.GetShares, percentFlag), "gets", "the percentages of operations that are GETs (default 100,90,70,50)")
	f.Var(many(&s.Sigmas, sigmaFlag), "sigma", "the spreads of log access intervals; 1.2 is strong locality, 0.4 weak")
	f.Var(many(&s.DRAM, bytesFlag), "dram", "the sizes of the cache")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		s.DRAM = sortedUnique(s.DRAM)
		if s.Machines, err = machines.machines(); err != nil {
			return err
		}
		r, err := kvstudy.Compute(s)
		if err != nil {
			return err
		}
		return cmdline.Print(cmd, r, r.Write)
	}
	return cmd
}
