package emucmd

import (
	"fmt"
	"io"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/profile"
	"flashemu/internal/sim/sweep"
)

const (
	sweepHelp = `Each --vary names a flag or a profile key, and its values. Every combination is
one run, and one row of a CSV or JSON Lines table. All runs are checked before
the first starts. The same command resumes a table that is not finished.

--shard I/N makes every Nth run, from the Ith, for GNU parallel or a Slurm job
array. Give each shard its own table, and merge them with 'flashemu sweep join'.`
	sweepSimExample = `  flashemu sweep sim --size 4GiB --vary profile=tlc,qlc --vary iodepth=1,8,32 -o reads.csv
  flashemu sweep sim drive.img --rw randwrite --vary bs=4k,64k --vary seed=1..5 -o writes.jsonl`
	sweepAgeExample  = `  flashemu sweep age --size 1GiB --until worn-out --vary 'ftl.wear_leveling=none,"obp:4,8"' -o life.csv`
	sweepJoinExample = `  flashemu sweep join part*.csv -o all.csv`
)

func sweepCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "sweep",
		Short:   "Run sim or age over a grid of settings, into one table",
		Long:    "Run sim or age over a grid of settings, on all cores.\n\n" + sweepHelp,
		Example: strings.Join([]string{sweepSimExample, sweepAgeExample, sweepJoinExample}, "\n"),
		// Flags with no command before them should get the message below.
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE: func(*cobra.Command, []string) error {
			return usage.Errorf("say what to do: 'flashemu sweep sim', 'sweep age' or 'sweep join'; --help has examples")
		},
	}
	cmd.AddCommand(
		sweepOf("sim [IMAGE]", sweepSimExample, func() sweepable { return new(simFlags) }),
		sweepOf("age", sweepAgeExample, func() sweepable { return new(ageFlags) }),
		joinCommand())
	return cmd
}

type sweepFlags struct {
	fresh func() sweepable
	// given has the values of the swept command's flags that hold, as they were typed.
	given  map[string][]string
	vary   []string
	sweep  sweep.Sweep
	jobs   int64
	dryRun bool
}

// A noted flag keeps the text that it is given.
type noted struct {
	pflag.Value
	note func(string)
}

func (n noted) String() string { return strings.TrimSuffix(n.Value.String(), "[]") } // An empty list is no default.

func (n noted) Set(text string) error {
	n.note(text)
	return n.Value.Set(text)
}

func sweepOf(use, example string, fresh func() sweepable) *cobra.Command {
	f := &sweepFlags{fresh: fresh, given: map[string][]string{}}
	swept := fresh().command()
	cmd := &cobra.Command{
		Use:     use + " --vary KEY=VALUES... -o TABLE",
		Short:   "Run " + swept.Name() + " for every combination of settings",
		Long:    fmt.Sprintf("Run 'flashemu %s', whose flags this takes, over a grid of settings.\n\n%s", swept.Name(), sweepHelp),
		Example: example,
		Args:    cobra.MaximumNArgs(1),
		RunE:    f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.vary, "vary", nil, "a flag or profile key and its values, as `KEY=VALUES`: a list with commas, or a range like 1..5; may be repeated")
	flags.StringVarP(&f.sweep.Output, "output", "o", "", "the `TABLE` to write or resume, ending in .csv or .jsonl")
	flags.Var(cmdline.Flag(&f.sweep.Shard, "I/N", sweep.ParseShard, sweep.Shard.String), "shard", "make only this part of the runs; I counts from 1")
	flags.Var(cmdline.Count(&f.jobs), "jobs", "most runs at once (default: one for each core)")
	flags.Var(cmdline.Size(&f.sweep.Memory), "memory", "most memory for the runs together (default: 80% of what is free)")
	flags.BoolVar(&f.dryRun, "dry-run", false, "check the grid and print its commands; run and write nothing")
	swept.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "erase-counts" && flag.Name != "latency-log" { // A row has no place for them.
			flag.Value = noted{flag.Value, func(text string) { f.given[flag.Name] = cmdline.AppendValue(flag, f.given[flag.Name], text) }}
			flag.DefValue = flag.Value.String()
			flags.AddFlag(flag)
		}
	})
	return cmd
}

func (f *sweepFlags) grid(cmd *cobra.Command, args []string) (g sweep.Grid, err error) {
	if g.Command = cmd.Name(); len(args) > 0 {
		g.Image = args[0]
	}
	if g.Command == "age" && len(args) > 0 {
		return g, usage.Errorf("every run would wear %s further, so 'sweep age' takes only new drives; describe one with --profile and --size", args[0])
	}
	fixed := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(f.given)) {
		for _, value := range f.given[name] {
			g.Fixed, fixed[name] = append(g.Fixed, "--"+name+"="+value), true
			if key, _, _ := strings.Cut(value, "="); name == "set" {
				fixed[strings.ToLower(strings.TrimSpace(key))] = true
			}
		}
	}
	base, err := profile.Load(profile.Choice{})
	if err != nil {
		return g, err
	}
	var flagNames []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if _, ok := flag.Value.(noted); ok && flag.Name != "set" {
			flagNames = append(flagNames, flag.Name)
		}
	})
	known := slices.Concat(flagNames, slices.Sorted(maps.Keys(base.Settings())))
	for _, text := range f.vary {
		a, err := sweep.ParseAxis(text)
		switch {
		case err != nil:
			return g, err
		case fixed[a.Key] && a.Key != "set":
			return g, usage.Errorf("%s is both given and varied; drop one of them", a.Key)
		case !slices.Contains(known, a.Key):
			hint := "name a flag without its dashes, or a key from 'flashemu profiles tlc'"
			if near, ok := usage.Nearest(a.Key, known); ok && a.Key != "set" {
				hint = "did you mean " + near + "?"
			}
			return g, usage.Errorf("--vary: %s has no setting %.80q to vary; %s", g.Command, a.Key, hint)
		}
		a.InProfile = !slices.Contains(flagNames, a.Key)
		g.Axes = append(g.Axes, a)
	}
	return g, nil
}

// limit fills in the defaults of --jobs and --memory.
func (f *sweepFlags) limit(cmd *cobra.Command) error {
	if !cmd.Flags().Changed("jobs") {
		f.jobs = int64(runtime.GOMAXPROCS(0))
	}
	if !cmd.Flags().Changed("memory") {
		f.sweep.Memory = bigmem.Available() / 10 * 8
	}
	if f.sweep.Jobs = int(min(f.jobs, sweep.MaxRuns)); f.jobs < 1 || f.sweep.Memory < units.MiB {
		return usage.Errorf("that leaves no room for a run; use --jobs 1 or more, and a --memory like 8GiB")
	}
	return nil
}

func (f *sweepFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.limit(cmd); err != nil {
		return err
	}
	grid, err := f.grid(cmd, args)
	if err != nil {
		return err
	}
	debug.SetGCPercent(100) // This process keeps no drive, and checking makes much garbage.
	checker, checking := newChecker(f.fresh), cmdline.NewProgress(cmd, "checking")
	defer checker.close()
	s := &f.sweep
	s.Plan, err = grid.Plan(checker.check, checking.Set)
	if checking.Close(); err != nil {
		return err
	}
	debug.FreeOSMemory() // The runs need what the checked drives took.
	if f.dryRun {
		return printCommands(cmd, s)
	}
	if s.Version, err = sweep.BuildVersion(cmdline.Version()); err != nil {
		return err
	}
	ctx, stop := cmdline.Interruptible(cmd)
	defer stop()
	progress := cmdline.NewProgress(cmd, "sweeping")
	s.Run, s.Log, s.Progress = sweep.Execute, cmdline.Log(cmd), progress.Set
	summary, err := s.Do(ctx)
	if progress.Close(); err != nil {
		return err
	}
	return printSummary(cmd, summary)
}

func printCommands(cmd *cobra.Command, s *sweep.Sweep) error {
	commands := []string{}
	for _, p := range s.Shard.Of(s.Plan.Points) {
		commands = append(commands, s.Plan.CommandLine(p))
	}
	return cmdline.Print(cmd, map[string]any{"grid": s.Plan.ID, "runs": len(s.Plan.Points), "commands": commands}, func(w io.Writer) {
		for _, line := range commands {
			fmt.Fprintln(w, line)
		}
	})
}

func printSummary(cmd *cobra.Command, s sweep.Summary) error {
	if log := cmdline.Log(cmd); s.Warned > 0 {
		log.Warn().Msgf("the column \"warnings\" is filled in %d of the rows; read it before you use their figures", s.Warned)
	}
	return cmdline.Print(cmd, s, func(w io.Writer) { fmt.Fprintf(w, "%s has %d of the grid's %d runs.\n", s.Output, s.Rows, s.Runs) })
}

func joinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "join TABLE... -o TABLE",
		Short: "Merge the tables of shards into one",
		Long: `Merge the shards of one sweep into the table that it would have written alone.
Tables of another grid or version are refused. Formats may differ, so this also
turns CSV into JSON Lines and back.`,
		Example: sweepJoinExample,
		Args:    cobra.MinimumNArgs(1),
	}
	output := cmd.Flags().StringP("output", "o", "", "the `TABLE` to write, ending in .csv or .jsonl")
	partial := cmd.Flags().Bool("partial", false, "allow runs to be missing; the sweep can then resume the table")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		summary, err := sweep.Join(*output, args, *partial)
		if err != nil {
			return err
		}
		return printSummary(cmd, summary)
	}
	return cmd
}
