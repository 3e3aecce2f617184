// Package layering holds the tests of which package may import which, and of what
// the public ones export.
package layering

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// goList gives the lines, but for empty ones, that go list prints in a format.
func goList(t *testing.T, format string, args ...string) []string {
	t.Helper()
	var complaint strings.Builder
	cmd := exec.Command("go", append([]string{"list", "-f", format}, args...)...)
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, &complaint)
	}
	return strings.FieldsFunc(string(out), func(r rune) bool { return r == '\n' })
}

// mayImport lists the groups that each may import, beside itself. A group is a
// public package or a folder of internal/. Imports point one way, so that the code
// can be read from the bottom up.
var mayImport = map[string]string{
	"device":   "",
	"base":     "device",
	"flash":    "device base",
	"ftl":      "device base flash",
	"cvss":     "device base ftl",
	"raid":     "device base",
	"nvmm":     "device base",
	"result":   "base",
	"advice":   "base result",
	"workload": "device base result",
	"emu":      "device base flash ftl cvss raid nvmm result",
	"sim":      "device base ftl raid result workload emu",
	"serve":    "device base result workload emu sim",
	"gauge":    "device base result advice workload emu sim",
	"report":   "base result advice sim gauge",
	"cli":      "device base result advice workload emu sim serve gauge report",

	"nbdserver": "device serve",
	"flashemu":  "device base emu serve gauge",
	"cmd":       "base cli",
}

func groupOf(path string) string {
	group, _, _ := strings.Cut(strings.TrimPrefix(strings.TrimPrefix(path, "flashemu/"), "internal/"), "/")
	return group
}

func TestImportsPointOneWay(t *testing.T) {
	for _, line := range goList(t, `{{if .GoFiles}}{{.ImportPath}} {{join .Imports " "}}{{end}}`, "flashemu/...") {
		paths := strings.Fields(line)
		group := groupOf(paths[0])
		may, known := mayImport[group]
		if group == "dev" { // Nothing imports it, and it may import anything.
			continue
		} else if !known {
			t.Errorf("%s is in no group; put it in one, or add its group to mayImport", paths[0])
		}
		for _, path := range paths[1:] {
			if other := groupOf(path); strings.HasPrefix(path, "flashemu") && other != group && !slices.Contains(strings.Fields(may), other) {
				t.Errorf("%s imports %s, and %s may import only: %s", paths[0], path, group, may)
			}
		}
	}
}

// A program that serves its own device must not have to build a flash model.
func TestTheNBDServerKnowsNoModel(t *testing.T) {
	for _, dep := range goList(t, `{{join .Deps "\n"}}`, "flashemu/nbdserver") {
		if strings.HasPrefix(dep, "flashemu/") && !slices.Contains([]string{"device", "base", "result", "serve"}, groupOf(dep)) {
			t.Errorf("nbdserver depends on %s", dep)
		}
	}
}
