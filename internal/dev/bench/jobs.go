package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

func init() {
	register("jobs", "sim --job against fio under --slowdown, on examples/jobs; $SLOWDOWN replaces 200", jobs)
}

func jobs(b *bench) error {
	paths, _ := filepath.Glob("examples/jobs/*.fio") // Fails only for a bad pattern.
	if len(paths) == 0 {
		return errors.New("examples/jobs has no job files")
	}
	// A busy machine needs more. Each of these divides the files' rates.
	word, err := units.ParseChoice(cmp.Or(os.Getenv("SLOWDOWN"), pick(b, "200", "2")), "2", "50", "100", "200", "500", "1000", "2000")
	if err != nil {
		return fmt.Errorf("SLOWDOWN: %w", err)
	}
	slowdown, _ := strconv.ParseInt(word, 10, 64) // It is one of those.
	for _, path := range paths {
		if err := jobFile(b, path, slowdown); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}

// jobDrives has the drives of the job files that need garbage collection or a write buffer.
var jobDrives = map[string][]string{
	"overwrite": {"--size=4GiB", "--precondition=steady"},
	"fsync":     {"--size=4GiB", "--precondition=fill", "--profile=970pro"},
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
	name := strings.TrimSuffix(filepath.Base(path), ".fio")
	drive, special := jobDrives[name]
	if !special {
		drive = filledDrive
	}
	simulated, err := runJSON[result.Run](b, "flashemu", slices.Concat([]string{"sim", "--job", path}, drive)...)
	if err != nil {
		return err
	}
	s, err := b.serve(append(slices.Clip(drive), fmt.Sprint("--slowdown=", slowdown))...)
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
			if ours.Latency.Mean > 0 { // A trim takes no time in the model, so it has no ratio.
				b.compare(what+", mean latency", "µs", ours.Latency.Mean, "fio", theirs[dir].Latency.Mean/1e3/float64(slowdown), between(0.9, 1.1))
			}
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
