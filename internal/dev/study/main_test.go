//go:build !race

package main

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

func TestEveryStudyPrintsATable(t *testing.T) {
	for _, name := range slices.Sorted(maps.Keys(studies)) {
		t.Run(name, func(t *testing.T) {
			var out strings.Builder
			cmd := command()
			cmd.SetOut(&out)
			cmd.SetArgs([]string{name, "--quick", "--out", t.TempDir()})
			if err := cmd.Execute(); err != nil {
				t.Fatal(err)
			}
			if text := out.String(); !strings.Contains(text, "| --- |") || strings.Contains(text, "NaN") || strings.Contains(text, "%!") {
				t.Errorf("want a table of numbers, got:\n%s", text)
			}
		})
	}
}
