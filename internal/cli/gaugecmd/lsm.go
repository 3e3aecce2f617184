package gaugecmd

import (
	"github.com/spf13/cobra"

	"flashemu/internal/advice/lsm"
	"flashemu/internal/base/cmdline"
)

func lsmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lsm FILE...",
		Short: "Price an LSM tree's layouts on a fitted drive, and suggest RocksDB options",
		Long: `Price an LSM tree's layouts on a fitted drive, and suggest RocksDB options.

For each fanout, and for a single level, this gives the drive's time for a point
query, a scan, and the compaction that one write causes. It names the cheapest
for your mix of them.

FILE is the JSON of flashgauge fit, or the measurements that fit takes, with
both reads and writes. - is standard input.`,
		Example: `  flashgauge lsm fit.json --data 500GiB --writes 20
  flashgauge lsm reads.json writes.json --bloom-bits 10 --scans 5 --threads 32`,
	}
	files, tree, f := addResultFiles(cmd), lsm.Default(), cmd.Flags()
	f.Var(blockFlag(&tree.DataSize), "data", "the size of the database")
	f.Var(blockFlag(&tree.EntrySize), "entry-size", "the size of a key with its value")
	f.Var(blockFlag(&tree.FileSize), "file-size", "the size of an SST file")
	f.Var(blockFlag(&tree.BlockSize), "block-size", "the size of a data block")
	f.Var(blockFlag(&tree.ScanSize), "scan-size", "the data that a scan returns")
	f.Var(wholeFlag(&tree.L0Files), "l0-files", "the files in level 0")
	f.Var(rangeFlag(&tree.BloomBits, 0, 100), "bloom-bits", "the bits a key of Bloom filters (default: none)")
	f.Var(many(&tree.Fanouts, wholeFlag), "fanout", "the fanouts to compare")
	f.Var(percentFlag(&tree.WriteShare), "writes", "the percentage of operations that write")
	f.Var(percentFlag(&tree.ScanShare), "scans", "the percentage of operations that scan; the rest are point queries")
	f.Var(wholeFlag(&tree.Threads), "threads", "concurrent queries and scans (default 16)")
	f.Var(wholeFlag(&tree.CompactionThreads), "compaction-threads", "concurrent compactions of a levelled tree (default 4)")
	f.Var(wholeFlag(&tree.Subcompactions), "subcompactions", "the parts of a single level's compaction (default: as many as help)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		fit, err := files.fit(cmd, args)
		if err != nil {
			return err
		}
		r, err := lsm.Compute(fit, tree)
		if err != nil {
			return err
		}
		return cmdline.Print(cmd, r, r.Write)
	}
	return cmd
}
