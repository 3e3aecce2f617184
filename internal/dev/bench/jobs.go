package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/result"
)

func init() {
	register("jobs", "sim --job against fio under --slowdown, on the job files in examples/jobs", jobs)
}

func jobs(b *bench) error {
	paths, _ := filepath.Glob("examples/jobs/*.fio") // Fails only for a bad pattern.
	if len(paths) == 0 {
		return errors.New("examples/jobs has no job files")
	}
	for _, path := range paths {
		if err := jobFile(b, path, pick[int64](b, 200, 2)); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}

// A fioSide is what fio's report has of one direction.
type fioSide struct {
	IOPS    float64
	Latency struct{ Mean float64 } `json:"lat_ns"`
}

type fioJob struct{ Read, Write, Trim fioSide }

// jobFile runs a job file once on each of two like drives. The slowdown leaves the
// machine little part in the figures, so there are no rounds.
func jobFile(b *bench, path string, slowdown int64) error {
	drive := []string{"--size=4GiB", "--precondition=fill"}
	name := strings.TrimSuffix(filepath.Base(path), ".fio")
	if name == "overwrite" {
		drive[1] = "--precondition=steady"
	}
	simulated, err := runJSON[result.Run](b, "flashemu", slices.Concat([]string{"sim", "--job", path}, drive)...)
	if err != nil {
		return err
	}
	s, err := b.serve(append(drive, fmt.Sprint("--slowdown=", slowdown))...)
	if err != nil {
		return err
	}
	served, err := b.fioFile(s, path, slowdown)
	if err != nil {
		return err
	}
	if len(served) != len(simulated.Jobs) {
		return fmt.Errorf("fio reports %d jobs, and sim %d", len(served), len(simulated.Jobs))
	}
	for i, job := range simulated.Jobs {
		theirs := []fioSide{served[i].Read, served[i].Write, served[i].Trim}
		for dir, ours := range []*result.Side{&job.Read, &job.Write, job.Trim} {
			if ours == nil {
				ours = new(result.Side)
			}
			if ours.IOs == 0 && theirs[dir].IOPS == 0 {
				continue
			}
			what := fmt.Sprintf("`%s`, %s: %s", name, job.Name, [...]string{"reads", "writes", "trims"}[dir])
			b.compare(what, "IOPS", ours.IOPS, "fio", theirs[dir].IOPS*float64(slowdown), between(0.9, 1.1))
			b.compare(what+", mean latency", "µs", ours.Latency.Mean, "fio", theirs[dir].Latency.Mean/1e3/float64(slowdown), between(0.9, 1.1))
		}
	}
	return s.stop()
}

// fioFile runs a job file on a slowed server, and gives the report's jobs.
func (b *bench) fioFile(s *server, path string, slowdown int64) ([]fioJob, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	slowed, report := filepath.Join(b.dir, "slowed.fio"), filepath.Join(b.dir, "fio.json")
	if err := os.WriteFile(slowed, []byte(strings.ReplaceAll(slowJobFile(string(text), slowdown), "${URI}", s.URI)), 0o666); err != nil {
		return nil, err
	}
	if _, err := b.run("fio", "--output-format=json", "--output="+report, slowed); err != nil {
		return nil, err
	}
	if text, err = os.ReadFile(report); err != nil {
		return nil, err
	}
	var parsed struct{ Jobs []fioJob }
	err = json.Unmarshal(text, &parsed)
	return parsed.Jobs, err
}

var clockedOption = regexp.MustCompile(`(?m)^(runtime|ramp_time|startdelay|thinktime|rate|rate_iops)=(\d+)`)

// slowJobFile turns a job file's times and rates from the drive's clock to the wall's.
// Its rates must be multiples of slowdown.
func slowJobFile(text string, slowdown int64) string {
	return clockedOption.ReplaceAllStringFunc(text, func(line string) string {
		option, digits, _ := strings.Cut(line, "=")
		n, _ := strconv.ParseInt(digits, 10, 64) // The pattern has checked it.
		if strings.HasPrefix(option, "rate") {
			return fmt.Sprint(option, "=", n/slowdown)
		}
		return fmt.Sprint(option, "=", n*slowdown)
	})
}
