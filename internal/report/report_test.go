package report

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"flashemu/internal/advice/ann"
	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/kvstudy"
	"flashemu/internal/advice/locality"
	"flashemu/internal/advice/lsm"
	"flashemu/internal/advice/memlatency"
	"flashemu/internal/advice/mqssd"
	"flashemu/internal/advice/provision"
	"flashemu/internal/advice/throughput"
	"flashemu/internal/base/usage"
	"flashemu/internal/gauge/failslow"
	"flashemu/internal/gauge/watch"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// markup stands in every text of the samples that a user can choose.
const markup = `</svg></pre><script>"&`

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func depthSweep() (runs []result.Run) {
	for i := range 8 {
		depth, size := 1<<(i%2*3), int64(4096)<<(i/2%2*4)
		run := result.Run{Target: markup, Load: result.Load{RW: "randread", BlockSize: size, Depth: depth}, Warnings: []string{markup}}
		run.Read = result.Side{IOPS: float64(depth) * 1e6 / (50 + float64(size)/1e3), BytesPerSecond: 1e8, Latency: result.Latency{Mean: 60, P99: 90}}
		if i >= 4 {
			run.Load.RW, run.Read, run.Write = "randwrite", run.Write, run.Read
		}
		runs = append(runs, run)
	}
	return runs
}

type sample struct {
	result any
	plots  int
	says   string
}

func samples() []sample {
	in := breakeven.Paper(breakeven.CPU(), breakeven.PaperDesign("slc"), 512)
	in.Drive.Name = markup
	m := throughput.Paper(breakeven.GPU(), breakeven.PaperDesign("slc"))
	m.Name = markup
	table, search, fit := kvstudy.Default(), ann.Default(), must(mqssd.FitRuns(depthSweep()))
	table.Machines, search.Machines = []throughput.Machine{m}, []throughput.Machine{m}
	one := depthSweep()[0]
	one.Kind = result.KindSim
	workload := provision.Workload{Name: markup, Profile: locality.LogNormal{Count: 1e9, Rate: 4e8, Sigma: 1.2}}
	return []sample{
		{one, 1, "18.5k IOPS"},
		{result.NewSweep(depthSweep()), 4, "at depth 8"},
		{must(breakeven.Compute(in)), 1, "34.8 s"},
		{must(provision.Compute(workload, provision.Machine{DRAM: 1e9, DRAMBandwidth: 300e9}, in)), 2, "Not viable"},
		{fit, 3, "MQSSD fits the writes"},
		{must(lsm.Compute(fit, lsm.Default())), 2, "cheapest layout"},
		{must(memlatency.Compute(memlatency.Default())), 2, "6.8% fewer"},
		{must(kvstudy.Compute(table)), 1, "operations a second"},
		{must(ann.Compute(search)), 1, "queries a second"},
		{result.Stat{Kind: result.KindStat, Profile: markup, State: result.Degraded, EraseCount: result.Spread{Max: 90}, EraseCounts: []int64{3, 50, 90}}, 1, "degraded"},
		{watch.Reading{Kind: watch.Kind, Target: markup, Elapsed: 1, Read: watch.Flow{IOs: 7, IOPS: 7}}, 1, "7 requests"},
		{failslow.Result{Kind: failslow.Kind, Slow: []string{markup}, Comparisons: []failslow.Comparison{
			{Name: markup, Speed: failslow.Ratio{Value: 0.5}, Verdict: failslow.Slow, Reason: markup},
		}}, 1, "slow"},
		{failslow.Result{Kind: failslow.Kind, Aging: &failslow.Aging{Profile: markup, Steps: []failslow.Step{
			{IOPS: 9, Verdict: failslow.OK}, {HostBytesWritten: 1e9, IOPS: 3, Verdict: failslow.Slow},
		}}}, 4, "slow"},
	}
}

// foreign matches markup that runs, or that needs another file.
var foreign = regexp.MustCompile(`(?i)<(script|link|img|iframe|object|image|use)\b|<[^>]*\b(src|href)="[^#]`)

func page(text []byte) (Report, []byte, error) {
	r, err := Build(markup, []string{"-"}, bytes.NewReader(text))
	if err != nil {
		return r, nil, err
	}
	html, err := r.HTML()
	return r, html, err
}

func TestEveryKindIsShownAndEscaped(t *testing.T) {
	for _, c := range samples() {
		r, html, err := page(must(json.Marshal(c.result)))
		if err != nil {
			t.Fatalf("%T: %v", c.result, err)
		}
		if got := strings.Join(r.Sections[0].Sentences, " "); !strings.Contains(got, c.says) {
			t.Errorf("%T says %q, want %q", c.result, got, c.says)
		}
		if opened, closed := bytes.Count(html, []byte("<svg")), bytes.Count(html, []byte("</svg>")); opened != c.plots || closed != c.plots {
			t.Errorf("%T opens %d plots and closes %d, want %d", c.result, opened, closed, c.plots)
		}
		if found := foreign.Find(html); found != nil {
			t.Errorf("%T has %s", c.result, found)
		}
	}
}

func TestOneDriveInTwoFilesGivesTwoCurves(t *testing.T) {
	var paths []string
	for _, name := range []string{"before.json", "after.json"} {
		paths = append(paths, filepath.Join(t.TempDir(), name))
		if err := os.WriteFile(paths[len(paths)-1], must(json.Marshal(result.NewSweep(depthSweep()[:2]))), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r := must(Build("", paths, nil))
	if plot := string(r.Sections[0].Plots[0]); len(r.Sections) != 1 || !strings.Contains(plot, "before: 4 KiB") || !strings.Contains(plot, "after: 4 KiB") {
		t.Errorf("%d sections, which say %q", len(r.Sections), r.Sections[0].Sentences)
	}
}

func TestEmptyAndLaterResultsAreRefused(t *testing.T) {
	for kind := range handlers {
		if kind == kindRuns {
			kind = result.KindSweep
		} else if kind == resultfile.KindFioLog {
			continue
		}
		if _, _, err := page([]byte(`{"kind":"` + kind + `","format_version":99}`)); !usage.Is(err) || !strings.Contains(err.Error(), "version 99") {
			t.Errorf("a later %s gives %v", kind, err)
		}
		if _, _, err := page([]byte(`{"kind":"` + kind + `"}`)); !usage.Is(err) && kind != watch.Kind {
			t.Errorf("an empty %s gives %v", kind, err)
		}
	}
}

func FuzzBuild(f *testing.F) {
	for _, c := range samples() {
		f.Add(must(json.Marshal(c.result)))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		_, html, err := page(text)
		if err != nil && !usage.Is(err) {
			t.Fatal(err)
		}
		if bytes.Contains(html, []byte("<script")) {
			t.Fatal("the page has a script")
		}
	})
}
