// Bench measures the programs against their targets, and is run by
// scripts/bench from the root of the module. A section is a file that registers
// itself, takes its figures side by side through a bench, and adds a row for
// each.
package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/pflag"

	"flashemu/internal/base/usage"
)

type section struct {
	about string
	run   func(*bench) error
}

var sections = map[string]section{}

// register adds a section. Call it from init.
func register(name, about string, run func(*bench) error) { sections[name] = section{about, run} }

func main() {
	quick := pflag.Bool("quick", false, "only check that the sections work; the figures mean nothing")
	list := pflag.Bool("list", false, "list the sections")
	pflag.Usage = func() {
		fmt.Fprintf(os.Stderr, "Usage: scripts/bench [--quick] [--list] [SECTION...]\n\n%s", pflag.CommandLine.FlagUsages())
	}
	pflag.Parse()
	names := slices.Sorted(maps.Keys(sections))
	if *list {
		for _, name := range names {
			fmt.Printf("%-12s %s\n", name, sections[name].about)
		}
		return
	}
	if pflag.NArg() > 0 {
		names = pflag.Args()
	}
	if err := runAll(names, *quick); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		if usage.Is(err) {
			os.Exit(2)
		}
		os.Exit(1)
	}
}

// runAll goes on after a section has failed. A missed target is an error too,
// unless the run is quick.
func runAll(names []string, quick bool) error {
	for _, name := range names {
		if _, known := sections[name]; !known {
			return usage.Errorf("there is no section %q; --list shows them", name)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	bin, err := os.MkdirTemp("", "bench")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(bin) }()
	whole := bench{ctx: ctx, quick: quick, bin: bin}
	if _, err := whole.run("go", "build", "-o", bin, "./cmd/..."); err != nil {
		return err
	}
	fmt.Println(whole.machine())

	var failures []error
	for _, name := range names {
		b := whole
		if err := b.runSection(name); ctx.Err() != nil {
			return errors.New("interrupted")
		} else if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
		printTable(os.Stdout, name, b.rows)
		for _, r := range b.rows {
			if r.missed() && !quick {
				failures = append(failures, fmt.Errorf("%s: missed the target for %s", name, r.measure))
			}
		}
	}
	return errors.Join(failures...)
}
