package e2e

import (
	"encoding/xml"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func TestDemoNeedsNoRoot(t *testing.T) {
	// Another user may not be able to enter the checkout or the folder of programs.
	dir := shortDir(t)
	scratch, out := filepath.Join(dir, "tmp"), filepath.Join(dir, "the out")
	run(t, "cp", "../scripts/demo", filepath.Join(binDir, "flashemu"), filepath.Join(binDir, "flashgauge"), dir)
	run(t, "mkdir", scratch)
	run(t, "chmod", "-R", "a+rwX", dir)
	cmd := exec.CommandContext(t.Context(), "bash", filepath.Join(dir, "demo"), out)
	cmd.Dir, cmd.Env = dir, []string{"PATH=/usr/bin:/bin", "TMPDIR=" + scratch, "BIN=.", "RUNTIME=300ms"}
	if os.Geteuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	for text, want := range map[string]int{"\n4 KiB randread at depth 512: ": 2, "250.0 mean": 1, "control socket": 0, "zeros": 0, "\nBreak-even: ": 2} {
		if got := strings.Count(string(output), text); got != want {
			t.Errorf("%q comes %d times in\n%s", text, got, output)
		}
	}
	var plot struct {
		XMLName xml.Name `xml:"http://www.w3.org/2000/svg svg"`
		Title   string   `xml:"aria-label,attr"`
	}
	svg, _ := os.ReadFile(filepath.Join(out, "iops.svg"))
	if err := xml.Unmarshal(svg, &plot); err != nil || plot.Title != "IOPS" || !strings.HasSuffix(strings.TrimSpace(string(svg)), "</svg>") {
		t.Errorf("the plot is %+v: %v", plot, err)
	}
	left, _ := filepath.Glob(filepath.Join(dir, "*", "*"))
	if want := []string{filepath.Join(out, "iops.svg"), filepath.Join(out, "report.html")}; !slices.Equal(left, want) {
		t.Errorf("it left %q", left)
	}
}
