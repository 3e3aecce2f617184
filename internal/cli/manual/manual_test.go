package manual

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"flashemu/internal/emu/profile"
)

func TestEveryOfferedValueIsAccepted(t *testing.T) {
	for key, values := range settingWords {
		for _, value := range values {
			if _, err := profile.Load(profile.Choice{Set: []string{"ftl.capacity=variant", key + "=" + value}}); err != nil {
				t.Error(err)
			}
		}
	}
}

func TestAPageShowsHelpAsItWasWritten(t *testing.T) {
	lines := []string{`.so is text`, `'quoted' a\b ~ 5 µs`, `one    row`, `other  row`, `tool --json <in | x`}
	cmd := &cobra.Command{Use: "tool", Short: "A tool", Long: lines[0] + "\n\n" + lines[1] + "\n\n  " + lines[2] + "\n  " + lines[3], Example: "  " + lines[4]}
	cmd.Flags().String("out", "a.txt", "write to `FILE`")
	groff := exec.Command("groff", "-man", "-ww", "-Tutf8", "-P-cbou")
	groff.Stdin = strings.NewReader(page(cmd))
	out, err := groff.CombinedOutput()
	if err != nil || strings.Contains(string(out), "warning") {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, line := range append(lines, "--out FILE", "write to FILE (default a.txt)") {
		if !strings.Contains(string(out), " "+line+"\n") {
			t.Errorf("no line %q in\n%s", line, out)
		}
	}
}
