package manual

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Cobra's own generator reads help as Markdown, which runs a table's rows together
// and drops words in angle brackets. Help here is plain text, with tables indented.

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func writePages(root *cobra.Command, folder string) (paths []string, err error) {
	if err := os.MkdirAll(folder, 0o777); err != nil {
		return nil, err
	}
	for _, cmd := range all(root) {
		path := filepath.Join(folder, pageName(cmd)+".1")
		if err := os.WriteFile(path, []byte(page(cmd)), 0o666); err != nil {
			return nil, err
		}
		paths = append(paths, path)
	}
	return paths, nil
}

// escape keeps roff from acting on a line, and keeps it fit to paste into a shell.
func escape(line string) string {
	var out strings.Builder
	if strings.HasPrefix(line, ".") {
		out.WriteString(`\&`)
	}
	for _, r := range line {
		switch special, ok := specials[r]; {
		case ok:
			out.WriteString(special)
		case r > '~':
			fmt.Fprintf(&out, `\[u%04X]`, r)
		default:
			out.WriteRune(r)
		}
	}
	return out.String()
}

var specials = map[rune]string{'\\': `\e`, '-': `\-`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '~': `\(ti`, '^': `\(ha`}

type roff struct{ strings.Builder }

// request writes a line of roff, with its arguments escaped.
func (r *roff) request(format string, args ...string) {
	escaped := make([]any, len(args))
	for i, arg := range args {
		escaped[i] = escape(arg)
	}
	fmt.Fprintf(r, format+"\n", escaped...)
}

// text fills paragraphs, and leaves indented lines as they are.
func (r *roff) text(text string) {
	verbatim := false
	for line := range strings.SplitSeq(strings.Trim(text, "\n"), "\n") {
		if indented := strings.HasPrefix(line, " "); indented != verbatim {
			if verbatim = indented; verbatim {
				r.request(".EX")
			} else {
				r.request(".EE")
			}
		}
		if line == "" {
			r.request(".PP")
		} else {
			r.request("%s", line)
		}
	}
	if verbatim {
		r.request(".EE")
	}
}

func (r *roff) option(f *pflag.Flag) {
	if f.Hidden {
		return
	}
	value, help := pflag.UnquoteUsage(f)
	name := "--" + f.Name
	if f.Shorthand != "" {
		name = "-" + f.Shorthand + ", " + name
	}
	switch {
	case value == "":
		r.request(".TP\n\\fB%s\\fR", name)
	case f.NoOptDefVal != "":
		r.request(".TP\n\\fB%s\\fR[=\\fI%s\\fR]", name, value)
	default:
		r.request(".TP\n\\fB%s\\fR \\fI%s\\fR", name, value)
	}
	if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
		help += " (default " + f.DefValue + ")"
	}
	for line := range strings.SplitSeq(help, "\n") {
		r.request("%s", strings.TrimSpace(line))
	}
}

// page has no date, so that a build gives the same bytes on any day.
func page(cmd *cobra.Command) string {
	var r roff
	root := cmd.Root()
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	r.request(`.TH "%s" 1 "" "%s %s"`+"\n.nh\n.ad l", strings.ToUpper(pageName(cmd)), root.Name(), root.Version)
	r.request(".SH NAME\n%s \\- %s", pageName(cmd), cmd.Short)
	if cmd.Runnable() {
		r.request(".SH SYNOPSIS\n\\fB%s\\fR%s", cmd.CommandPath(), strings.TrimPrefix(cmd.UseLine(), cmd.CommandPath()))
	} else {
		r.request(".SH SYNOPSIS\n\\fB%s\\fR COMMAND [flags]", cmd.CommandPath())
	}
	r.request(".SH DESCRIPTION")
	r.text(cmp.Or(cmd.Long, cmd.Short+"."))
	if below := all(cmd)[1:]; len(below) > 0 {
		r.request(".SH COMMANDS")
		for _, sub := range below {
			r.request(".TP\n.BR %s (1)\n%s", pageName(sub), sub.Short)
		}
	}
	r.request(".SH OPTIONS")
	cmd.LocalFlags().VisitAll(r.option)
	cmd.InheritedFlags().VisitAll(r.option)
	if cmd.Example != "" {
		r.request(".SH EXAMPLES")
		r.text(cmd.Example)
	}
	r.request(".SH EXIT STATUS\n0 when done, 1 on failure, and 2 for wrong usage or input.")
	if cmd.HasParent() {
		r.request(".SH SEE ALSO\n.BR %s (1)", pageName(cmd.Parent()))
	}
	return r.String()
}
