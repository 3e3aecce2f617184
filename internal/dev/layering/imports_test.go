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

// Imports point one way, so that the model can be read from the bottom up and
// the analytic models stand apart from it.
func TestImportsPointOneWay(t *testing.T) {
	model := []string{"device", "flash", "ftl", "cvss", "raid", "nbdserver", "nvmm"}
	allowed := map[string][]string{
		"device": nil, "flash": {"device"}, "ftl": {"device", "flash"}, "cvss": {"device", "flash", "ftl"},
		"raid": {"device"}, "nbdserver": {"device"}, "nvmm": {"device"}, "internal/base/private": {"device"},
	}
	for _, analytic := range []string{"breakeven", "mqssd", "lsm", "memlatency", "locality", "provision", "machine", "kvstudy", "ann"} {
		allowed["internal/"+analytic] = nil
	}
	for name, may := range allowed {
		for _, dep := range goList(t, `{{join .Deps "\n"}}`, "flashemu/"+name) {
			if dep, ours := strings.CutPrefix(dep, "flashemu/"); ours && slices.Contains(model, dep) && !slices.Contains(may, dep) {
				t.Errorf("%s imports %s", name, dep)
			}
		}
	}
}
