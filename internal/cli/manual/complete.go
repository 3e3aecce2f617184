package manual

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/profile"
	"flashemu/internal/workload/trace"
)

// flagWords has the words of flags whose type does not list them.
var flagWords = map[string][]string{
	"until":        {"cycles=", "written=", "drive-writes=", "worn-out"},
	"dist":         {"uniform", "zipf:", "hotcold:"},
	"af":           {"auto"},
	"trace-format": trace.Formats(),
}

// settingWords has the values of the settings that are words.
var settingWords = map[string][]string{
	"ftl.gc":            {"greedy", "cost-benefit", "fifo", "score"},
	"ftl.allocation":    {"youngest", "fifo", "focus"},
	"ftl.wear_leveling": {"none", "obp:4,8", "dp:5", "pwl:50"},
	"ftl.capacity":      {"fixed", "variant"},
}

// pathWords are the placeholders in a flag's help that mean it takes a path.
var pathWords = []string{"FILE", "PATH", "SOCKET", "FOLDER", "DIR", "DEVICE", "IMAGE", "TABLE"}

func complete(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if values := flagValues(f); values != nil {
			_ = cmd.RegisterFlagCompletionFunc(f.Name, values) // A command's own takes precedence.
		}
	})
	own := cmd.ValidArgsFunction
	switch _, operands, _ := strings.Cut(cmd.Use, " "); {
	case cmd.HasSubCommands() || len(cmd.ValidArgs) > 0:
	case own == nil && (operands == "" || strings.HasPrefix(operands, "--")):
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	case strings.HasPrefix(operands, "CONTROL"):
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			switch {
			case len(args) == 0:
				return startingWith(typed, control.Running()), cobra.ShellCompDirectiveDefault
			case own != nil:
				return own(cmd, args, typed)
			}
			return nil, cobra.ShellCompDirectiveDefault
		}
	}
}

// flagValues gives nil for a flag that takes a path, or no value.
func flagValues(f *pflag.Flag) cobra.CompletionFunc {
	value, _ := pflag.UnquoteUsage(f)
	switch kind := f.Value.Type(); {
	case f.Name == "profile":
		return profiles
	case f.Name == "set":
		return settings
	case flagWords[f.Name] != nil:
		return oneOf(flagWords[f.Name])
	case strings.Contains(kind, "|") && kind == strings.ToLower(kind):
		return oneOf(strings.Split(kind, "|"))
	case value == "" || value == "string" || slices.ContainsFunc(pathWords, func(word string) bool { return strings.Contains(value, word) }):
		return nil
	}
	return cobra.NoFileCompletions
}

func startingWith(typed string, words []string) []string {
	return slices.DeleteFunc(slices.Clone(words), func(word string) bool { return !strings.HasPrefix(word, typed) })
}

// oneOf completes from words. It adds no space after a word that ends in = or :, as
// a number must follow.
func oneOf(words []string) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		left := startingWith(typed, words)
		if len(left) == 1 && strings.TrimRight(left[0], "=:") != left[0] {
			return left, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
		}
		return left, cobra.ShellCompDirectiveNoFileComp
	}
}

// profiles offers the built-in drives, and files once none of those fits.
func profiles(_ *cobra.Command, _ []string, typed string) (names []string, _ cobra.ShellCompDirective) {
	for _, name := range startingWith(typed, profile.Names()) {
		if p, err := profile.Load(profile.Choice{Profile: name}); err == nil {
			names = append(names, cobra.CompletionWithDesc(name, p.Description))
		}
	}
	return names, cobra.ShellCompDirectiveDefault
}

// settings offers keys, each beside its value in the chosen profile, and then values.
func settings(cmd *cobra.Command, args []string, typed string) (words []string, _ cobra.ShellCompDirective) {
	// A command with no --profile changes an image, whose values are not known here.
	name, noProfile := cmd.Flags().GetString("profile")
	p, err := profile.Load(profile.Choice{Profile: name})
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	present := p.Settings()
	if key, _, ok := strings.Cut(typed, "="); ok {
		values := settingWords[key]
		if _, ok := present[key].(bool); ok {
			values = []string{"true", "false"}
		}
		for _, value := range values {
			words = append(words, key+"="+value)
		}
		return oneOf(words)(cmd, args, typed)
	}
	for _, key := range startingWith(typed, slices.Sorted(maps.Keys(present))) {
		if noProfile == nil {
			words = append(words, cobra.CompletionWithDesc(key+"=", fmt.Sprint("now ", present[key])))
		} else if profile.Revisable(key) {
			words = append(words, key+"=")
		}
	}
	return words, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
}
