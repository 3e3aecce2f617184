// Package layering holds the test of which package may import which.
package layering

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// Imports point one way, so that the model can be read from the bottom up and
// the analytic models stand apart from it.
func TestImportsPointOneWay(t *testing.T) {
	model := []string{"device", "flash", "ftl", "cvss", "raid", "nbdserver", "nvmm"}
	allowed := map[string][]string{
		"device": nil, "flash": {"device"}, "ftl": {"device", "flash"},
		"raid": {"device"}, "nbdserver": {"device"}, "nvmm": {"device"},
		"internal/breakeven": nil,
	}
	for name, may := range allowed {
		out, err := exec.Command("go", "list", "-f", `{{join .Deps " "}}`, "flashemu/"+name).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		for _, dep := range strings.Fields(string(out)) {
			if dep, ours := strings.CutPrefix(dep, "flashemu/"); ours && slices.Contains(model, dep) && !slices.Contains(may, dep) {
				t.Errorf("%s imports %s", name, dep)
			}
		}
	}
}
