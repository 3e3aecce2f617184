package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// A job is a load in the words that fio and `flashemu sim` share.
type job struct {
	rw, bs string
	depth  int
}

func (j job) flags() []string {
	return []string{"--rw=" + j.rw, "--bs=" + j.bs, fmt.Sprint("--iodepth=", j.depth)}
}

// fio runs a job on a server, once through it unless more says otherwise, and
// gives its IOPS.
func (b *bench) fio(s *server, j job, more ...string) (float64, error) {
	return b.fioOn(j, append([]string{"--ioengine=nbd", "--uri=" + s.URI}, more...)...)
}

// fioOn is fio with the engine and its target among more.
func (b *bench) fioOn(j job, more ...string) (float64, error) {
	// Its nbd engine prints on standard output, so the report goes to a file.
	path := filepath.Join(b.dir, "fio.json")
	args := append(j.flags(), more...)
	if _, err := b.run("fio", append([]string{"--name=bench", "--norandommap",
		"--output-format=json", "--output=" + path}, args...)...); err != nil {
		return 0, err
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	var report struct {
		Jobs []struct{ Read, Write struct{ IOPS float64 } }
	}
	if json.Unmarshal(text, &report) != nil || len(report.Jobs) != 1 {
		return 0, fmt.Errorf("fio's report is not that of one job:\n%s", text)
	}
	return report.Jobs[0].Read.IOPS + report.Jobs[0].Write.IOPS, nil
}

// fioFor is a trial that runs a job for some time, or less in a quick run.
func (b *bench) fioFor(d time.Duration, s *server, j job) trial {
	runtime := fmt.Sprintf("--runtime=%dms", pick(b, d, d/5).Milliseconds())
	return func() (float64, error) { return b.fio(s, j, "--time_based", runtime) }
}
