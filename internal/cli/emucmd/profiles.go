package emucmd

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
)

func profilesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "profiles [NAME]",
		Short: "List the built-in drives, or print one as commented TOML",
		Long: `With no name, list the built-in drives. With one, print its profile, which names
its sources and assumptions. Edit a copy and give it to --profile, or change
single settings with --set. Given a file, check it and print every setting.`,
		Example: `  flashemu profiles
  flashemu profiles tlc > mine.toml
  flashemu profiles mine.toml --json`,
		Args:      cobra.MaximumNArgs(1),
		ValidArgs: profile.Names(),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return listProfiles(cmd)
			}
			return printProfile(cmd, args[0])
		},
	}
}

type profileSummary struct {
	Name        string         `json:"name"`
	Description string         `json:"description"`
	SizeBytes   int64          `json:"size_bytes"`
	Settings    map[string]any `json:"settings,omitempty"`
}

func listProfiles(cmd *cobra.Command) error {
	var all []profileSummary
	for _, name := range profile.Names() {
		p, err := profile.Load(profile.Choice{Profile: name})
		if err != nil {
			return err
		}
		all = append(all, profileSummary{p.Name, p.Description, p.Drive.Size, nil})
	}
	return cmdline.Print(cmd, map[string]any{"profiles": all}, func(w io.Writer) {
		for _, p := range all {
			fmt.Fprintf(w, "%s\t%s\t%s\n", p.Name, units.Size(p.SizeBytes), p.Description)
		}
	})
}

func printProfile(cmd *cobra.Command, name string) error {
	p, err := profile.Load(profile.Choice{Profile: name})
	if err != nil {
		return err
	}
	text, ok := profile.Builtin(name)
	if !ok {
		text = p.TOML()
	}
	return cmdline.Print(cmd, profileSummary{p.Name, p.Description, p.Drive.Size, p.Settings()}, func(w io.Writer) {
		fmt.Fprintln(w, strings.TrimSpace(string(text)))
	})
}
