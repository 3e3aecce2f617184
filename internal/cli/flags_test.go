// Package cli_test checks what must hold for every command of both programs.
package cli_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/cli/emucmd"
	"flashemu/internal/cli/gaugecmd"
)

// samples holds two values for every kind of flag, but for those that list their words.
var samples = strings.Fields(`true false 1 2 4k 8k 0.2 0.3 3 4 1s 2s 0.6 0.7 cycles=1 cycles=2 1/2 2/2 uniform zipf:0.9 msr fio`)

func walk(cmd *cobra.Command, visit func(*cobra.Command)) {
	if cmd.RunE != nil && !cmd.FParseErrWhitelist.UnknownFlags {
		visit(cmd)
	}
	for _, sub := range cmd.Commands() {
		walk(sub, visit)
	}
}

// outcome is what came of a command line, for a command that does nothing.
type outcome struct {
	status        int
	stderr, value string
}

func try(program func() *cobra.Command, path []string, flag string, values ...string) (o outcome) {
	root := program()
	root.PersistentPreRun = nil
	cmd, _, _ := root.Find(path)
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { o.value = cmd.Flag(flag).Value.String(); return nil }
	args := slices.Clone(path)
	for _, value := range values {
		args = append(args, "--"+flag+"="+value)
	}
	var stderr strings.Builder
	root.SetErr(&stderr)
	o.status = cmdline.Run(root, args)
	o.stderr = stderr.String()
	return o
}

// twoValues gives two values that f accepts. It sets f.
func twoValues(f *pflag.Flag) (values []string) {
	candidates := samples
	if words := strings.Split(f.Value.Type(), "|"); len(words) > 1 {
		candidates = append(words, samples...)
	}
	for _, value := range candidates {
		if len(values) < 2 && f.Value.Set(value) == nil {
			values = append(values, value)
		}
	}
	return values
}

func TestNoFlagDropsAValueInSilence(t *testing.T) {
	for _, program := range []func() *cobra.Command{emucmd.Root, gaugecmd.Root} {
		walk(program(), func(cmd *cobra.Command) {
			path := strings.Fields(cmd.CommandPath())[1:]
			cmd.Flags().AddFlagSet(cmd.InheritedFlags())
			cmd.Flags().VisitAll(func(f *pflag.Flag) {
				values := twoValues(f)
				if len(values) < 2 {
					t.Errorf("%s --%s: add two values that it takes to samples", cmd.CommandPath(), f.Name)
					return
				}
				both := try(program, path, f.Name, values...)
				told := strings.Contains(both.stderr, "--"+f.Name) && strings.Contains(both.stderr, `"`+values[0]+`"`)
				keptAll := !told && both.status == 0 && both.value != try(program, path, f.Name, values[1]).value
				input := slices.Contains([]string{"measured", "baseline", "trace", "job", "array", "scenario"}, f.Name)
				if told == keptAll || (both.status == 2) != (input && !keptAll) {
					t.Errorf("%s --%s with %q gives %+v", cmd.CommandPath(), f.Name, values, both)
				}
			})
		})
	}
}

func TestRepeatedSettings(t *testing.T) {
	for values, want := range map[string]string{
		"ftl.gc=fifo size=1G":       "",
		"ftl.gc=fifo ftl.gc=fifo":   "",
		"ftl.gc=fifo FTL.gc=greedy": `--set ftl.gc is given more than once; "greedy" replaces "fifo"`,
	} {
		o := try(emucmd.Root, []string{"sim"}, "set", strings.Fields(values)...)
		if o.status != 0 || !strings.Contains(o.stderr, want) || want == "" && o.stderr != "" {
			t.Errorf("%s gives %+v, want %q", values, o, want)
		}
	}
}
