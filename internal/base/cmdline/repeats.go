package cmdline

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/base/usage"
)

// singleInputs has the flags that name one file to read, each with the way to give
// several. A flag's name means the same in every command.
var singleInputs = map[string]string{
	"trace": "to use several traces in turn, pipe `tar c` of them into --trace -",
	"job":   "put the jobs in one file",
	"array": "list all members in one file",

	"scenario": "put the faults in one file",
}

// settingKind is what help calls the value of a list flag whose items override one
// another by key, as those of --set do.
const settingKind = "key=value"

// reportRepeats keeps a flag that args give several times from dropping a value in
// silence. A list takes them all. A second input is refused. Any other flag keeps
// its last value, as scripts rely on, with a warning.
func reportRepeats(cmd *cobra.Command, args []string) error {
	for _, g := range givenValues(cmd, args) {
		last := g.values[len(g.values)-1]
		dropped := slices.DeleteFunc(g.values, func(v string) bool { return v == last })
		if len(dropped) == 0 {
			continue
		}
		if way, ok := singleInputs[g.name]; ok {
			return usage.Errorf("--%s takes one file, and got both %q and %q; %s", g.name, dropped[0], last, way)
		}
		for i, value := range dropped {
			dropped[i] = fmt.Sprintf("%q", value)
		}
		log := Log(cmd)
		log.Warn().Msgf("--%s is given more than once; %q replaces %s", g.name, last, strings.Join(dropped, ", "))
	}
	return nil
}

// given is the values that were typed for one flag, or for one key of a flag.
type given struct {
	name   string
	values []string
}

// givenValues parses args again, without setting anything. It leaves out the flags
// that keep all their values.
func givenValues(cmd *cobra.Command, args []string) []*given {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.AddFlagSet(cmd.Flags())
	var all []*given
	index := map[string]*given{}
	// cobra has reported the errors that matter.
	_ = flags.ParseAll(args, func(f *pflag.Flag, value string) error {
		name, value, replaces := slot(f, value)
		if !replaces {
			return nil
		}
		g := cmp.Or(index[name], &given{name: name})
		if len(g.values) == 0 {
			index[name], all = g, append(all, g)
		}
		g.values = append(g.values, value)
		return nil
	})
	return all
}

// slot names what a flag's text sets, and to what. replaces is false for a list.
func slot(f *pflag.Flag, text string) (name, value string, replaces bool) {
	if kind, _ := pflag.UnquoteUsage(f); kind == settingKind {
		key, setting, _ := strings.Cut(text, "=")
		return f.Name + " " + strings.ToLower(strings.TrimSpace(key)), strings.TrimSpace(setting), true
	}
	return f.Name, text, !isList(f)
}

// AppendValue adds text to the values that a flag was given, less those that it replaces.
func AppendValue(f *pflag.Flag, values []string, text string) []string {
	name, _, replaces := slot(f, text)
	return append(slices.DeleteFunc(values, func(earlier string) bool {
		other, _, _ := slot(f, earlier)
		return replaces && other == name
	}), text)
}

// isList reports whether a flag adds each value to the earlier ones. pflag's own
// lists say so in their type's name, and ours end it with "...".
func isList(f *pflag.Flag) bool {
	return slices.ContainsFunc([]string{"Array", "Slice", "..."}, func(end string) bool { return strings.HasSuffix(f.Value.Type(), end) })
}
