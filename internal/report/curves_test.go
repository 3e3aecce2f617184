package report

import (
	"fmt"
	"strings"
	"testing"

	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

func TestAFileForEachRunMakesCurves(t *testing.T) {
	// Each run is a file's name, its jobs, and the depth of each.
	for runs, want := range map[string]string{
		"qd1 1 1, qd16 1 16, qd2 1 2":                        "4 KiB randread [1 2 16]",
		"a/1/out 1 1, a/8/out 1 8":                           "4 KiB randread [1 8]",
		"j1q1 1 1, j1q4 1 4, j4q1 4 1, j4q4 4 4":             "4 KiB randread, 1 job [1 4]; 4 KiB randread, 4 jobs [4 16]",
		"j1 1 8, j2 2 8, j4 4 8":                             "4 KiB randread [8 16 32]",
		"r_1_250 1 1, r_1_750 1 1, r_8_250 1 8, r_8_750 1 8": "r_*_250: 4 KiB randread [1 8]; r_*_750: 4 KiB randread [1 8]",
		"new/a 1 1, new/b 1 8, old/a 1 1, old/b 1 8":         "new: 4 KiB randread [1 8]; old: 4 KiB randread [1 8]",
		"new.json 1 32, old.json 1 32":                       "new: 4 KiB randread [32]; old: 4 KiB randread [32]",
	} {
		var all []result.Run
		for text := range strings.SplitSeq(runs, ", ") {
			r := result.Run{Target: "/dev/sda", Load: result.Load{RW: "randread", BlockSize: 4096}, Read: result.Side{IOPS: 1}}
			if _, err := fmt.Sscan(text, &r.Origin.File, &r.Origin.Jobs, &r.Load.Depth); err != nil {
				t.Fatal(err)
			}
			r.Load.Depth *= r.Origin.Jobs
			all = append(all, r)
		}
		var got []string
		for _, c := range sortIntoCurves(all) {
			var depths []int
			for _, r := range c.runs {
				depths = append(depths, resultfile.Depth(r))
			}
			got = append(got, fmt.Sprint(c.name(), " ", depths))
		}
		if strings.Join(got, "; ") != want {
			t.Errorf("%s gives %q, want %s", runs, got, want)
		}
	}
}

func TestUnrecordedLatencyIsNotShown(t *testing.T) {
	r, _, err := page([]byte(`{"load":{"rw":"randread","bs":4096,"iodepth":128},"read":{"iops":9e5,"latency_us":{"mean":70}}}`))
	if err != nil {
		t.Fatal(err)
	}
	if s := r.Sections[0]; !strings.HasSuffix(s.Sentences[0], "with a mean latency of 70 µs.") || strings.Join(s.Table[1][4:9], " ") != "70 µs – – – –" {
		t.Errorf("it says %q, and shows %q", s.Sentences, s.Table)
	}
}
