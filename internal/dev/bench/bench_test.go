package main

import (
	"math"
	"slices"
	"strings"
	"testing"
)

func TestTable(t *testing.T) {
	var b bench
	b.compare("reads", "IOPS", 30000, "other", 20000.4, atLeast(1.2))
	b.compare("writes", "IOPS", 5, "broken", 0, atLeast(1))
	b.compare("pace", "IOPS", 89, "sim", 100, between(0.9, 1.1))
	b.check("late", "µs", 2, atMost(2))
	b.check("idle", "%", math.NaN(), below(1))
	b.check("tail", "µs", 0.12345, target{})
	var got strings.Builder
	printTable(&got, "title", b.rows)
	const want = `
| reads | 30,000 IOPS | 20,000 IOPS (other) | 1.5× | ≥ 1.2× | met |
| writes | 5 IOPS | 0 IOPS (broken) | +Inf× | ≥ 1× | **missed** |
| pace | 89 IOPS | 100 IOPS (sim) | 0.89× | 0.9 to 1.1× | **missed** |
| late | 2 µs |  |  | ≤ 2 µs | met |
| idle | NaN % |  |  | < 1 % | **missed** |
| tail | 0.123 µs |  |  |  |  |
`
	if !strings.HasSuffix(got.String(), want) {
		t.Errorf("got %s", &got)
	}
}

func TestTrialsAlternateAndGiveMedians(t *testing.T) {
	figures := []float64{9, 10, 1, 20, 3, 900, 2, 30, 4, 40}
	next := func() (float64, error) {
		v := figures[0]
		figures = figures[1:]
		return v, nil
	}
	if got, err := new(bench).alternate(next, next); err != nil || !slices.Equal(got, []float64{3, 30}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestGoBenchOutput(t *testing.T) {
	const out = "goos: linux\nBenchmarkA/n=1-2 \t 100\t 12.5 ns/op\t 3 allocs/op\nBenchmarkB \t 5\t 7 ns/op\nPASS\n"
	got, err := parseGoBench(out, []metric{{"B", "ns/op"}, {"A/n=1", "allocs/op"}, {"A/n=1", "ns/op"}})
	if err != nil || !slices.Equal(got, []float64{7, 3, 12.5}) {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := parseGoBench(out, []metric{{"B", "allocs/op"}}); err == nil {
		t.Error("a figure that is missing was taken for 0")
	}
}
