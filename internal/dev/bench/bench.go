package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// rounds is how many runs a figure is the median of.
const rounds = 5

// A bench is one section's run.
type bench struct {
	ctx   context.Context
	quick bool
	// bin holds our programs. dir is for the section's files, and goes with it.
	bin, dir string
	servers  []*server
	rows     []row
}

func (b *bench) runSection(name string) (err error) {
	fmt.Fprintf(os.Stderr, "%s: %s\n", name, sections[name].about)
	if b.dir, err = os.MkdirTemp("", "bench"); err != nil {
		return err
	}
	defer func() {
		for _, s := range b.servers {
			_ = s.stop() // A section that cares has stopped it already.
		}
		_ = os.RemoveAll(b.dir)
	}()
	return sections[name].run(b)
}

// pick chooses a setting by whether the run is quick.
func pick[T any](b *bench, full, quick T) T {
	if b.quick {
		return quick
	}
	return full
}

// command finds our programs in bin, and others in PATH.
func (b *bench) command(name string, args ...string) *exec.Cmd {
	if own, err := exec.LookPath(filepath.Join(b.bin, name)); err == nil {
		name = own
	}
	cmd := exec.CommandContext(b.ctx, name, args...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 10 * time.Second
	return cmd
}

// run runs a command that must succeed, and gives its standard output.
func (b *bench) run(name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := b.command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w\n%s%s", name, strings.Join(args, " "), err, out, &stderr)
	}
	return out, nil
}

// runJSON runs one of our programs with --json and decodes its result.
func runJSON[T any](b *bench, name string, args ...string) (v T, err error) {
	out, err := b.run(name, append(slices.Clip(args), "--json")...)
	if err == nil {
		err = json.Unmarshal(out, &v)
	}
	return v, err
}

// A trial takes one figure.
type trial func() (float64, error)

// alternate runs the trials in turn, round after round, so that a change in the
// machine's speed falls on all alike. It gives the median of each.
func (b *bench) alternate(trials ...trial) ([]float64, error) {
	return b.medians(func() ([]float64, error) {
		figures := make([]float64, len(trials))
		for i, try := range trials {
			var err error
			if figures[i], err = try(); err != nil {
				return nil, err
			}
		}
		return figures, nil
	})
}

// medians repeats a run that gives several figures, and gives the median of each.
func (b *bench) medians(round func() ([]float64, error)) ([]float64, error) {
	var runs [][]float64
	for range pick(b, rounds, 1) {
		figures, err := round()
		if err != nil {
			return nil, err
		}
		runs = append(runs, figures)
	}
	medians := make([]float64, len(runs[0]))
	for i := range medians {
		var column []float64
		for _, figures := range runs {
			column = append(column, figures[i])
		}
		medians[i] = median(column)
	}
	return medians, nil
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// machine says what the figures were taken on, and how.
func (b *bench) machine() string {
	cpu := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo") // Not every kind names its model.
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		cpu = string(m[1])
	}
	var system unix.Utsname
	_ = unix.Uname(&system) // Fails only for a bad pointer.
	return fmt.Sprintf("%s, %d cores, Linux %s, %s. %s", cpu, runtime.NumCPU(), unix.ByteSliceToString(system.Release[:]), runtime.Version(),
		pick(b, fmt.Sprintf("Timed figures are medians of %d alternating runs.", rounds), "A quick run: the figures mean nothing."))
}
