package main

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"

	"flashemu/internal/base/units"
)

func init() { register("footprint", "RAM and disk of a filled 1 TiB drive", footprint) }

func footprint(b *bench) error {
	const (
		mib, gib = 1 << 20, 1 << 30
		// A map has at most one 4-byte entry for each 4 KiB.
		mapShare = 4.0 / 4096
	)
	size, written := pick[int64](b, 1024*gib, 16*gib), pick[int64](b, 256*mib, 16*mib)
	image := filepath.Join(b.dir, "drive")
	if _, err := b.run("flashemu", "create", image, fmt.Sprint("--size=", size), "--precondition=fill"); err != nil {
		return err
	}
	s, err := b.serve(image, "--timing=off")
	if err != nil {
		return err
	}
	if _, err := b.fio(s, job{"randwrite", "64k", 8}, fmt.Sprint("--io_size=", written)); err != nil {
		return err
	}
	if err := s.stop(); err != nil {
		return err
	}
	disk, err := diskUse(b.dir)
	if err != nil {
		return err
	}
	b.check(fmt.Sprintf("Peak RAM to open, serve and save a filled %s drive", units.ExactSize(size)), "MiB per GiB",
		float64(s.peakMemory())/mib/float64(size/gib), atMost(2.5))
	b.compare(fmt.Sprintf("Its disk space after %s of random writes", units.ExactSize(written)), "MiB", float64(disk)/mib,
		"the writes and a 4-byte map entry per 4 KiB", (float64(written)+float64(size)*mapShare)/mib, atMost(1.05))
	return nil
}

// diskUse is the space that the files under dir take, in bytes.
func diskUse(dir string) (bytes int64, err error) {
	err = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	})
	return bytes, err
}
