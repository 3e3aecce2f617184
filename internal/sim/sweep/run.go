package sweep

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
)

// self stays this build even if a new one is installed while a sweep runs.
const self = "/proc/self/exe"

// A Sweep makes those runs of a shard that its table lacks.
type Sweep struct {
	Plan   *Plan
	Shard  Shard
	Output string
	// At most Jobs runs go at once, and fewer if they need more than Memory
	// together. One that needs more on its own goes alone.
	Jobs    int
	Memory  int64
	Version string
	// Run makes one run, as Execute does.
	Run      func(ctx context.Context, args []string) (output []byte, warnings []string, err error)
	Log      zerolog.Logger
	Progress func(done float64)
}

// A Summary says how far a table has come.
type Summary struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	Output  string `json:"output"`
	Grid    string `json:"grid"`
	// Runs is the size of the grid. The table has Rows of them, of which Ran are
	// new and Warned have warnings.
	Runs   int `json:"runs"`
	Rows   int `json:"rows"`
	Ran    int `json:"ran"`
	Warned int `json:"warned"`
}

func (t *Table) summary(output string) Summary {
	s := Summary{Kind: "sweep-summary", Version: 1, Output: output, Grid: t.Grid, Runs: t.Runs, Rows: len(t.rows)}
	for _, row := range t.rows {
		if t.Cell(row, "warnings") != "" {
			s.Warned++
		}
	}
	return s
}

// Do goes on after a run has failed. That run gets no row, so the next sweep
// tries it again. The table ends up the same whatever the order of the runs.
func (s *Sweep) Do(ctx context.Context) (Summary, error) {
	f, torn, err := openFile(s.Output, newTable(s.Plan, s.Version))
	if err != nil {
		return Summary{}, err
	}
	defer func() { _ = f.locked.Close() }() // Every write was synced.
	if torn {
		s.Log.Warn().Msgf("the last line of %s was cut short, so its run is made again", s.Output)
	}
	todo := slices.DeleteFunc(s.Shard.Of(s.Plan.Points), func(p Point) bool { return f.rows[p.Run] != nil })
	before := len(f.rows)
	if before > 0 {
		s.Log.Info().Msgf("resuming %s: %d runs done, %d to go", s.Output, before, len(todo))
	}
	if err := cmp.Or(s.runAll(ctx, f, todo), f.rewrite()); err != nil {
		return Summary{}, err
	}
	summary := f.summary(s.Output)
	summary.Ran = summary.Rows - before
	switch left := len(todo) - summary.Ran; {
	case left > 0 && ctx.Err() != nil:
		err = fmt.Errorf("interrupted with %d runs to go; the same command resumes %s", left, s.Output)
	case left > 0:
		err = fmt.Errorf("%d of %d runs failed and have no row in %s; the same command tries them again", left, len(todo), s.Output)
	}
	return summary, err
}

// runAll fails only if the table cannot be written.
func (s *Sweep) runAll(ctx context.Context, f *file, todo []Point) error {
	jobs, ctx := errgroup.WithContext(ctx)
	jobs.SetLimit(s.Jobs)
	memory := semaphore.NewWeighted(s.Memory)
	var writing sync.Mutex
	var broken error // No row may follow a torn one.
	ended := 0
	for _, p := range todo {
		need := min(p.Memory, s.Memory)
		if memory.Acquire(ctx, need) != nil {
			break
		}
		jobs.Go(func() error {
			defer memory.Release(need)
			row, err := s.runOne(ctx, f.Table, p)
			writing.Lock()
			defer writing.Unlock()
			if err == nil && broken == nil {
				broken = f.append(row)
			} else if err != nil && ctx.Err() == nil {
				s.Log.Error().Msgf("%s: %v", s.Plan.Describe(p), err)
			}
			ended++
			s.Progress(float64(ended) / float64(len(todo)))
			return broken
		})
	}
	return jobs.Wait()
}

func (s *Sweep) runOne(ctx context.Context, t *Table, p Point) (Row, error) {
	output, warnings, err := s.Run(ctx, append([]string{s.Plan.Command, "--json"}, p.Args...))
	if err != nil {
		return nil, err
	}
	for _, path := range p.Files {
		if fileStamp(path) != s.Plan.stamps[path] {
			return nil, fmt.Errorf("%s has changed since the sweep began, so the result may be of another grid", path)
		}
	}
	f, err := figuresOf(s.Plan.Command, output)
	if err != nil {
		return nil, fmt.Errorf("reading its result: %w", err)
	}
	return t.newRow(s.Plan, p, f, warnings), nil
}

// These match the lines of cmdline.Log and cmdline.Execute.
var (
	warningLine = regexp.MustCompile(`(?m)^\S+ WRN (.*)$`)
	errorLine   = regexp.MustCompile(`(?m)^(?:flashemu|panic|fatal error): (.*)$`)
)

// Execute runs this program with args. The run dies with the sweep, even under kill -9.
func Execute(ctx context.Context, args []string) (output []byte, warnings []string, err error) {
	var log bytes.Buffer
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Args[0], cmd.Stderr = "flashemu", &log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err = cmd.Output()
	if why := errorLine.FindSubmatch(log.Bytes()); err != nil && why != nil {
		return nil, nil, errors.New(string(why[1]))
	} else if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL {
		return nil, nil, errors.New("it was killed; if memory ran out, lower --memory")
	} else if err != nil {
		return nil, nil, err
	}
	for _, match := range warningLine.FindAllSubmatch(log.Bytes(), -1) {
		warnings = append(warnings, string(match[1]))
	}
	return output, warnings, nil
}

// BuildVersion adds a digest of the program to a version that many builds share.
func BuildVersion(version string) (string, error) {
	if version != "devel" && !strings.HasSuffix(version, "dirty") {
		return version, nil
	}
	digest, err := Digest(self)
	return version + "." + digest, err
}

// Digest gives a short SHA-256 of a file's contents.
func Digest(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, f)
	return fmt.Sprintf("%x", sum.Sum(nil)[:6]), err
}
