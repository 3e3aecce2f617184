package resultfile

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// KindFioLog is the kind given to a file of fio's write_bw_log, write_iops_log or
// write_lat_log. Only its name tells which.
const KindFioLog = "fio log"

const logAdvice = ", which do not tell the load; give fio's results, or plot the logs with flashgauge report"

// logPoints is the most points that an op of a Log keeps.
const logPoints = 512

var logName = regexp.MustCompile(`^(.*)_(bw|iops|lat|clat|slat)(?:\.(\d+))?\.log(?:\.(?:gz|bz2|zst))?$`)

func isLogName(path string) bool { return logName.MatchString(filepath.Base(path)) }

// A Log is one job's bandwidth, IOPS or latency over time.
type Log struct {
	// Name, Metric and Job are the parts of the file's name. Metric is bw, iops, lat,
	// clat or slat.
	Name, Metric, Job string
	// Ops has the reads, the writes and the trims, and Means their means over the whole log.
	Ops   [3][]LogPoint
	Means [3]float64
}

// A LogPoint is bytes a second, IOPS or nanoseconds, up to a time.
type LogPoint struct{ Seconds, Value float64 }

// A logSeries gathers an op's lines in intervals, which double as the log goes on.
type logSeries struct {
	widthMS   float64
	intervals [logPoints]logInterval
	// lines counts all, and sized those with a request's size, which a mean has not.
	lines, sized, ones, lastMS float64
}

type logInterval struct{ lines, values, bytes, lastMS float64 }

func (i *logInterval) add(other logInterval) {
	*i = logInterval{i.lines + other.lines, i.values + other.values, i.bytes + other.bytes, max(i.lastMS, other.lastMS)}
}

func (s *logSeries) add(ms, value, size float64) {
	for s.widthMS = max(s.widthMS, 1); ms >= s.widthMS*logPoints; s.widthMS *= 2 {
		var halved [logPoints]logInterval
		for i, interval := range s.intervals {
			halved[i/2].add(interval)
		}
		s.intervals = halved
	}
	s.intervals[int(ms/s.widthMS)].add(logInterval{1, value, size, ms})
	s.lines, s.sized, s.lastMS = s.lines+1, s.sized+min(size, 1), max(s.lastMS, ms)
	if value == 1 {
		s.ones++
	}
}

func (s *logSeries) points(metric string) (points []LogPoint, mean float64) {
	// Without log_avg_msec a line is one request, and its IOPS and bandwidth say nothing
	// of the drive's. fio 2 took a sample every 500 ms instead.
	perRequest := s.sized == s.lines && (s.ones == s.lines || s.lines > s.lastMS/50)
	var sinceMS float64
	for i, interval := range s.intervals {
		if interval.lines == 0 {
			continue
		}
		endMS := min(float64(i+1)*s.widthMS, s.lastMS+1)
		value, seconds := interval.values/interval.lines, (endMS-sinceMS)/1000
		weight := interval.lines / s.lines
		switch sinceMS = endMS; {
		case metric == "iops" && perRequest:
			value, weight = interval.lines/seconds, 1000*seconds/(s.lastMS+1)
		case metric == "bw" && perRequest:
			value, weight = interval.bytes/seconds, 1000*seconds/(s.lastMS+1)
		case metric == "bw":
			value *= 1024
		}
		points, mean = append(points, LogPoint{interval.lastMS / 1000, value}), mean+weight*value
	}
	return points, mean
}

// parseLog reads lines of milliseconds, value, op and request size.
func parseLog(name string, text []byte) (*Log, error) {
	m := logName.FindStringSubmatch(filepath.Base(name))
	log := &Log{Name: m[1], Metric: m[2], Job: m[3]}
	var ops [len(log.Ops)]logSeries
	err := eachLine(name, text, func(line string, _ int) error {
		var n [4]float64
		fields := strings.SplitN(line, ",", len(n)+1)
		for i := range n {
			err := strconv.ErrSyntax
			var v uint64
			if i < len(fields) {
				v, err = strconv.ParseUint(strings.TrimSpace(fields[i]), 10, 53)
			}
			if n[i] = float64(v); err != nil || n[2] >= float64(len(ops)) {
				return errors.New("this is no line of a fio log, which has a time, a value, a direction from 0 to 2, and a size")
			}
		}
		ops[int(n[2])].add(n[0], n[1], n[3])
		return nil
	})
	if err != nil {
		return nil, err
	}
	for i := range ops {
		log.Ops[i], log.Means[i] = ops[i].points(log.Metric)
	}
	if ops[0].lines+ops[1].lines+ops[2].lines == 0 {
		return nil, fmt.Errorf("%s is an empty log", name)
	}
	return log, nil
}
