package emucmd

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/fault"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim/sweep"
	"flashemu/internal/workload/load"
)

// runOverhead is what a run takes beyond its drives' tables. Most of it is room
// for a trace that loops.
const runOverhead = 128 * units.MiB

// A sweepable is the flags of a command that a sweep can run.
type sweepable interface {
	command() *cobra.Command
	// rehearse refuses what the command would refuse, once its flags are parsed.
	rehearse(cmd *cobra.Command) (rehearsal, error)
}

// A rehearsal is what a run would work on.
type rehearsal struct {
	drive *driveFlags
	load  *load.Spec
	// scenario may be nil.
	scenario *fault.Scenario
	// onStack, if not nil, checks flags that only the drive itself can judge.
	onStack func(*stack.Stack) error
}

func (f *simFlags) rehearse(cmd *cobra.Command) (rehearsal, error) {
	r := rehearsal{drive: &f.drive, load: &f.load}
	if err := needPlainFile("scenario", f.fault.scenario); err != nil {
		return r, err
	}
	faults, err := f.fault.parse(cmd)
	if err != nil {
		return r, err
	}
	if r.scenario = faults.Scenario; faults.Fault != nil || faults.Scenario != nil {
		r.onStack = faults.CheckFaults
	}
	if err := needPlainFile("job file", f.load.Job); err != nil {
		return r, err
	}
	return r, f.load.Validate()
}

func (f *ageFlags) rehearse(cmd *cobra.Command) (rehearsal, error) {
	r := rehearsal{drive: &f.drive, load: &f.plan.Load}
	if cmd.Flags().Changed("member") {
		r.onStack = func(s *stack.Stack) error {
			_, err := s.Drive(&f.member)
			return err
		}
	}
	f.plan.Grouped = f.predictor == "grouped"
	return r, f.plan.Validate()
}

// A checker tries out the runs of a grid, without their slow parts. It looks at
// each distinct drive and trace once.
type checker struct {
	fresh  func() sweepable
	drives map[string]driveFacts
	traces map[string]string
	// image stays locked until the sweep ends, so that all runs see it alike.
	image *image.Image
}

type driveFacts struct {
	sweep.Facts
	size int64
	// words says that the drive is a memory, which takes less than a sector.
	words bool
}

func newChecker(fresh func() sweepable) *checker {
	return &checker{fresh: fresh, drives: map[string]driveFacts{}, traces: map[string]string{}}
}

func (c *checker) close() {
	if c.image != nil {
		c.image.Abandon()
	}
}

func (c *checker) check(args []string) (facts sweep.Facts, err error) {
	f := c.fresh()
	cmd := f.command()
	cmd.SetErr(io.Discard)
	if err := cmd.ParseFlags(args); err != nil {
		return facts, usage.Wrap(err)
	}
	r, err := f.rehearse(cmd)
	if err != nil {
		return facts, err
	}
	key := fmt.Sprintf("%#v", r.drive.plan.Drive)
	for _, name := range []string{"size", "array", "fault", "scenario", "member"} {
		if cmd.Flags().Changed(name) {
			key += fmt.Sprintf(" %s=%q", name, cmd.Flag(name).Value)
		}
	}
	drive, known := c.drives[key]
	if !known {
		if drive, err = c.checkDrive(cmd, r); err != nil {
			return facts, err
		}
		c.drives[key] = drive
	}
	if facts = drive.Facts; cmd.Flags().Changed("seed") {
		facts.Seed = r.drive.seed
	}
	if r.load.Words() && !drive.words {
		return facts, usage.Errorf("--bs %d is less than a drive's sector; raise it, or add --set memory.cache_size=SIZE", r.load.BlockSize)
	}
	check := c.checkLoad
	if r.load.Job != "" {
		check = checkJobs
	}
	digest, files, err := check(r.load, drive.size)
	facts.Inputs += digest
	facts.Files = append(files, r.drive.array) // One that is "" never changes.
	if r.scenario != nil {
		facts.Inputs += fmt.Sprint(sha256.Sum256(r.scenario.Text))
		facts.Files = append(facts.Files, r.scenario.Name)
	}
	if _, builtin := profile.Builtin(r.drive.plan.Drive.Profile); !builtin {
		facts.Files = append(facts.Files, r.drive.plan.Drive.Profile)
	}
	return facts, err
}

func (c *checker) checkDrive(cmd *cobra.Command, r rehearsal) (facts driveFacts, err error) {
	flags, sum := cmd.Flags(), sha256.New()
	var profiles []*profile.Profile
	if flags.NArg() == 0 && !flags.Changed("array") && r.onStack == nil && (r.drive.plan.Drive.Size > 0 || !flags.Changed("size")) {
		// The profile says all, and a grid may have too many drives to build.
		p, err := profile.Load(r.drive.plan.Drive)
		if err != nil {
			return facts, err
		}
		profiles, facts.size = append(profiles, p), p.Drive.Size
	} else {
		s, err := c.build(cmd, r)
		if err != nil {
			return facts, err
		}
		defer s.Image.Abandon()
		for _, d := range s.Drives {
			profiles = append(profiles, d.Profile)
		}
		facts.size = s.LoadSize()
		if err := json.NewEncoder(sum).Encode(s.Stat(true)); err != nil {
			return facts, err
		}
		if array := r.drive.plan.Array; array != nil {
			fmt.Fprint(sum, array.Shape, array.ReadsAround())
		}
		if r.onStack != nil {
			if err := r.onStack(s); err != nil {
				return facts, err
			}
		}
	}
	var tables int64
	for _, p := range profiles {
		sum.Write(p.TOML())
		tables += p.Built().Memory()
	}
	need := tables
	if facts.words = profiles[0].HasMemory(); facts.words {
		need = 2 * (tables + profiles[0].Memory().Memory()) // The load also runs on a twin that pages.
	}
	facts.Facts = sweep.Facts{Seed: profiles[0].Drive.Seed, Memory: need + need*gcPercent/100 + runOverhead, Inputs: string(sum.Sum(nil))}
	return facts, usage.Wrap(bigmem.Check(tables))
}

// build gives the run's stack, with no preconditioning and the profile's own seed.
func (c *checker) build(cmd *cobra.Command, r rehearsal) (s *stack.Stack, err error) {
	args, plain, seed := cmd.Flags().Args(), r.drive, cmd.Flag("seed")
	if len(args) > 0 && c.image == nil {
		if c.image, err = image.Open(args[0], image.ReadOnly); err != nil {
			return nil, err
		}
	}
	defer func(given bool) { seed.Changed = given }(seed.Changed)
	plain.precondition, seed.Changed = stack.None, false
	return plain.open(context.Background(), cmd, args, image.ReadOnly, image.TimingOnly)
}

func needPlainFile(what, path string) error {
	if info, err := os.Stat(path); path == "-" || err == nil && !info.Mode().IsRegular() {
		return usage.Errorf("every run reads the %s, so it must be a plain file; save %s as one", what, path)
	}
	return nil
}

// checkJobs gives the digest of the jobs as read, which covers includes and
// variables, and the files that they came from.
func checkJobs(spec *load.Spec, size int64) (digest string, files []string, err error) {
	if _, _, err := spec.Clones(size); err != nil {
		return "", nil, err
	}
	file, err := spec.JobFile()
	return fmt.Sprint(sha256.Sum256(fmt.Append(nil, file.Jobs))), slices.Clone(file.Paths), err
}

// checkLoad gives the digest and the file of the load's trace, if it has one.
func (c *checker) checkLoad(spec *load.Spec, size int64) (digest string, files []string, err error) {
	if err := needPlainFile("trace", spec.Trace); err != nil {
		return "", nil, err
	}
	source, err := spec.Open(size)
	if err != nil {
		return "", nil, err
	}
	defer source.Close()
	if spec.Trace == "" {
		return "", nil, nil
	}
	_, unreadable := source.Read(make([]load.Access, 1))
	if c.traces[spec.Trace] == "" {
		c.traces[spec.Trace], err = sweep.Digest(spec.Trace)
	}
	return c.traces[spec.Trace], []string{spec.Trace}, usage.Wrap(cmp.Or(unreadable, err))
}
