package main

import "fmt"

func init() { register("arrays", "planning, addressing and parity of arrays", arrays) }

// The rival figures are from chapter 6 of Jiao, "Towards the Next Generation of
// Storage Stack for NAND Flash Memory-Based Systems", on its own hardware.
func arrays(b *bench) error {
	const solverMillis = 20_480
	pools := []struct {
		name         string
		nanos, bytes float64
	}{{"RAID 5", 72, 1328}, {"RAID 6", 76, 14_288}}
	moved := []int{0, 1000, 100_000}

	wanted := []metric{{"Plan/drives=384", "ns/op"}}
	for pool := range pools {
		for _, n := range moved {
			name := fmt.Sprintf("Lookup/pool=%d/moved=%d", pool+1, n)
			wanted = append(wanted, metric{name, "ns/op"}, metric{name, "model-bytes"})
		}
		wanted = append(wanted,
			metric{fmt.Sprintf("Parity/raid%d/simd", pool+5), "MB/s"}, metric{fmt.Sprintf("Parity/raid%d/scalar", pool+5), "MB/s"})
	}
	figures, err := b.goBench("./raid", "^Benchmark(Plan|Lookup|Parity)$", wanted...)
	if err != nil {
		return err
	}
	next := func() (figure float64) {
		figure, figures = figures[0], figures[1:]
		return figure
	}
	b.compare("Planning 384 drives", "ms", next()/1e6, "the paper's solver, for 10", solverMillis, atMost(0.001))
	for _, pool := range pools {
		for _, n := range moved {
			what := fmt.Sprintf(" of the %s pool, %s chunks moved", pool.name, amount(float64(n), ""))
			b.compare("Lookup"+what, "ns", next(), "the paper", pool.nanos, target{})
			b.compare("Address model"+what, "bytes", next(), "the paper", pool.bytes, target{})
		}
		b.compare(pool.name+" parity with SIMD", "MB/s", next(), "without", next(), atLeast(1.2))
	}
	return nil
}
