package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var sweepGrid = []string{"sweep", "sim", "--size=64MiB", "--ios=5000", "--rw=randrw",
	"--vary", "ftl.gc=greedy,fifo", "--vary", "iodepth=1,4,32", "--vary", "seed=1..2"}

func tableText(path string) string {
	text, _ := os.ReadFile(path) // A missing table has no rows.
	return string(text)
}

func TestSweep(t *testing.T) {
	dir := t.TempDir()
	into := func(name string, more ...string) []string {
		return slices.Concat(sweepGrid, more, []string{"-o", filepath.Join(dir, name)})
	}
	run(t, "flashemu", into("whole.csv")...)
	whole := tableText(filepath.Join(dir, "whole.csv"))
	if lines := strings.Count(whole, "\n"); lines != 13 {
		t.Fatalf("%d lines:\n%s", lines, whole)
	}

	t.Run("shards under GNU parallel add up", func(t *testing.T) {
		t.Setenv("PARALLEL_HOME", dir)
		run(t, "parallel", slices.Concat([]string{"--halt=soon,fail=1", "flashemu"},
			into("part{}.csv", "--jobs=1", "--shard={}/5"), strings.Fields("::: 1 2 3 4 5"))...)
		parts, _ := filepath.Glob(filepath.Join(dir, "part*.csv"))
		joined := filepath.Join(dir, "joined.csv")
		run(t, "flashemu", append([]string{"sweep", "join", "-o", joined}, parts...)...)
		var lines int
		for _, part := range parts {
			lines += strings.Count(tableText(part), "\n") - 1
		}
		if lines != 12 || tableText(joined) != whole {
			t.Errorf("the shards have %d rows, and join to\n%s", lines, tableText(joined))
		}
	})

	t.Run("resumes after kill -9", func(t *testing.T) {
		path := filepath.Join(dir, "killed.csv")
		cmd := exec.Command("flashemu", into("killed.csv", "--jobs=1")...)
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		eventually(t, "two rows", func() bool { return strings.Count(tableText(path), "\n") > 2 })
		_ = cmd.Process.Kill() // If it has ended, the cut below still leaves a run to make.
		_ = cmd.Wait()
		if err := os.Truncate(path, int64(len(tableText(path))-30)); err != nil {
			t.Fatal(err)
		}
		o := try(t, "flashemu", into("killed.csv")...)
		if !strings.Contains(o.stderr, "cut short") || !strings.Contains(o.stderr, "resuming") || tableText(path) != whole {
			t.Errorf("%+v\n%s", o, tableText(path))
		}
	})

	t.Run("the report plots it", func(t *testing.T) {
		page := run(t, "flashgauge", "report", filepath.Join(dir, "whole.csv"), "-o", "-")
		for _, want := range []string{"12 runs over ftl.gc, iodepth and seed", `aria-label="Read IOPS"`, ">ftl.gc=fifo</text>", "their mean"} {
			if !strings.Contains(page, want) {
				t.Errorf("the page lacks %s", want)
			}
		}
	})
}
