package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// A metric names one figure of a Go benchmark, such as {"Read/depth=32", "ns/op"}.
type metric struct{ benchmark, unit string }

// goBench runs the benchmarks of a package that match pattern, all of them in
// each round, and gives the median of each wanted metric.
func (b *bench) goBench(pkg, pattern string, wanted ...metric) ([]float64, error) {
	binary := filepath.Join(b.dir, "bench.test")
	if _, err := b.run("go", "test", "-c", "-o", binary, pkg); err != nil {
		return nil, err
	}
	return b.medians(func() ([]float64, error) {
		cmd := b.command(binary, "-test.run=^$", "-test.bench="+pattern, "-test.benchmem", "-test.benchtime="+pick(b, "500ms", "20ms"))
		cmd.Dir = pkg
		out, err := cmd.CombinedOutput()
		if err != nil {
			return nil, fmt.Errorf("benchmarks of %s: %w\n%s", pkg, err, out)
		}
		return parseGoBench(string(out), wanted)
	})
}

var benchmarkLine = regexp.MustCompile(`(?m)^Benchmark(\S+)[ \t]+\d+[ \t]+(.*)$`)

// procs is what Go adds to a benchmark's name on more than one core.
var procs = regexp.MustCompile(`-\d+$`)

func parseGoBench(out string, wanted []metric) ([]float64, error) {
	found := map[metric]float64{}
	for _, line := range benchmarkLine.FindAllStringSubmatch(out, -1) {
		for fields := strings.Fields(line[2]); len(fields) >= 2; fields = fields[2:] {
			if v, err := strconv.ParseFloat(fields[0], 64); err == nil {
				found[metric{line[1], fields[1]}] = v
				found[metric{procs.ReplaceAllString(line[1], ""), fields[1]}] = v
			}
		}
	}
	var figures []float64
	for _, m := range wanted {
		v, ok := found[m]
		if !ok {
			return nil, fmt.Errorf("no benchmark %s reports %s\n%s", m.benchmark, m.unit, out)
		}
		figures = append(figures, v)
	}
	return figures, nil
}
