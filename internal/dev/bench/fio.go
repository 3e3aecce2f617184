package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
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
	r, err := b.fioResult(j, more...)
	return r.iops, err
}

// A fioResult has its latencies in microseconds, from submission to completion.
type fioResult struct{ iops, mean, p1, p99 float64 }

// fioResult runs a job that only reads or only writes.
func (b *bench) fioResult(j job, more ...string) (r fioResult, err error) {
	// Its nbd engine prints on standard output, so the report goes to a file.
	file, err := os.CreateTemp(b.dir, "fio")
	if err != nil {
		return r, err
	}
	defer file.Close()
	args := append(j.flags(), more...)
	if _, err := b.run("fio", append([]string{"--name=bench", "--norandommap", "--lat_percentiles=1",
		"--output-format=json", "--output=" + file.Name()}, args...)...); err != nil {
		return r, err
	}
	text, err := io.ReadAll(file)
	if err != nil {
		return r, err
	}
	type side struct {
		IOPS    float64
		Latency struct {
			Mean       float64
			Percentile map[string]float64
		} `json:"lat_ns"`
	}
	var report struct{ Jobs []struct{ Read, Write side } }
	if json.Unmarshal(text, &report) != nil || len(report.Jobs) != 1 {
		return r, fmt.Errorf("fio's report is not that of one job:\n%s", text)
	}
	read, write := report.Jobs[0].Read, report.Jobs[0].Write
	l := read.Latency
	if read.IOPS == 0 {
		l = write.Latency
	}
	return fioResult{read.IOPS + write.IOPS, l.Mean / 1e3, l.Percentile["1.000000"] / 1e3, l.Percentile["99.000000"] / 1e3}, nil
}

// engine gives fio's flags for a server's block device if it has one, and else for its socket.
func (s *server) engine() []string {
	if s.Device != "" {
		return []string{"--ioengine=libaio", "--direct=1", "--filename=" + s.Device}
	}
	return []string{"--ioengine=nbd", "--uri=" + s.URI}
}

// lasting gives fio's flags for a run of some time, or less in a quick run.
func (b *bench) lasting(d time.Duration) []string {
	return []string{"--time_based", fmt.Sprintf("--runtime=%dms", pick(b, d, d/5).Milliseconds())}
}

// fioFor is a trial that runs a job for some time, or less in a quick run.
func (b *bench) fioFor(d time.Duration, s *server, j job) trial {
	return func() (float64, error) { return b.fio(s, j, b.lasting(d)...) }
}
