package resultfile

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"reflect"
	"regexp"
	"strconv"
	"strings"
)

// maxLine is far above the longest line of a result, which is terse text's. Longer ones
// are something else's, and are skipped.
const maxLine = 16 << 10

// The lines of fio's normal output, from version 2.0 on.
var (
	headerLine  = regexp.MustCompile(`^(.*): \(g=(\d+)\): rw=(\w+), bs=(.*), ioengine=(.*), iodepth=(\d+)`)
	jobLine     = regexp.MustCompile(`^(.*): \(groupid=(\d+), jobs=(\d+)\): err= *(\d+).*?(?:pid=(\d+)|$)`)
	sideLine    = regexp.MustCompile(`^(read|write|trim|mixed) ?: IOPS=(\S+), BW=.*\((\S+)/ *(\d+)msec\)`)
	oldSideLine = regexp.MustCompile(`^(read|write|trim|mixed) ?: io= *([^,]+), bw=.*, iops= *([^,]+), runt= *(\d+)msec`)
	latencyLine = regexp.MustCompile(`^(slat|clat|lat) \(([num])sec\): min= *([^,]+), max= *([^,]+), avg= *([^,]+),`)
	tableLine   = regexp.MustCompile(`^(clat|lat) percentiles \(([num])sec\):`)
	tableCell   = regexp.MustCompile(`([\d.]+)th=\[ *(\d+)\]`)
	samplesLine = regexp.MustCompile(`^iops +: .*avg= *([\d.]+), stdev= *([\d.]+), samples=(\d+)`)
	cpuLine     = regexp.MustCompile(`^cpu +: usr=([\d.]+)%, sys=([\d.]+)%`)
	levelCell   = regexp.MustCompile(`((?:>=)?\d+)=([\d.]+)%`)
	issuedLine  = regexp.MustCompile(`^issued.*: total=(?:r=)?(\d+)[,/](?:w=)?(\d+)[,/](?:d=)?(\d+)(?:,(\d+))?`)
	errorsLine  = regexp.MustCompile(`^errors +: total=(\d+)`)
	diskLine    = regexp.MustCompile(`^(\S+): ios=(\d+)/(\d+),.*? merge=(\d+)/(\d+)`)
	sizeRange   = regexp.MustCompile(`([\d.]+[A-Za-z]*)-([\d.]+[A-Za-z]*)`)
	rounded     = regexp.MustCompile(`^([\d.]+) ?([kKMGTP]?)(i?)B?$`)
)

var nanoseconds = map[string]float64{"n": 1, "u": 1e3, "m": 1e6}

// A header is the line in which fio describes a job section before it starts.
type header struct {
	name    string
	group   int
	options map[string]any
}

// A normalParser turns the lines of normal output into documents.
type normalParser struct {
	file string
	docs []Document
	// doc is the report under way, and headers describe its jobs. ended says that its
	// closing summary has begun.
	doc     Document
	headers []header
	ended   bool
	pid     string
	// job, side and table are where the next figures belong.
	job   *fioJob
	side  *fioSide
	table *fioLatency
	unit  float64
	// counted has the jobs whose exact counts have come. They follow all their sides.
	counted map[*fioJob]bool
}

func splitNormal(name string, text []byte) ([]Document, error) {
	if !bytes.Contains(text, []byte(": (groupid=")) && !bytes.Contains(text, []byte(": (g=")) {
		return nil, nil
	}
	p := &normalParser{file: name, counted: map[*fioJob]bool{}}
	err := eachLine(name, text, p.line)
	if err == nil {
		err = p.finish()
	}
	return p.docs, err
}

// terminalCode matches the colours in a log that was kept from a terminal.
var terminalCode = regexp.MustCompile(`\x1b\[[\d;]*[A-Za-z]`)

// eachLine gives parse the lines of text without the space around them, and their numbers.
func eachLine(name string, text []byte, parse func(line string, number int) error) error {
	number := 0
	for line := range bytes.Lines(text) {
		if number++; len(line) > maxLine {
			continue
		}
		if bytes.IndexByte(line, '\x1b') >= 0 {
			line = terminalCode.ReplaceAll(line, nil)
		}
		if line = bytes.TrimSpace(line); len(line) == 0 {
			continue
		}
		if err := parse(strings.ReplaceAll(string(line), "\u00a0", " "), number); err != nil {
			return fmt.Errorf("%s:%d: %w", name, number, err)
		}
	}
	return nil
}

// figure reads digits that a pattern has matched.
func figure(digits string) float64 {
	v, _ := strconv.ParseFloat(digits, 64) // What is no number, like 1.2.3, is absent.
	return min(v, maxFigure)
}

// scaled reads a figure with a prefix, like 35.7k or 140MiB. base is the prefix's
// worth without an i.
func scaled(text string, base float64) float64 {
	m := rounded.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil {
		return 0
	}
	if m[3] != "" {
		base = 1024
	}
	return min(figure(m[1])*math.Pow(base, float64(strings.Index(" KMGTP", cmp.Or(strings.ToUpper(m[2]), " ")))), maxFigure)
}

func (p *normalParser) line(line string, number int) error {
	if !strings.Contains(line, ": (g") {
		p.figures(line)
		return nil
	}
	if m := headerLine.FindStringSubmatch(line); m != nil {
		return p.addHeader(m, number)
	}
	if m := jobLine.FindStringSubmatch(line); m != nil {
		return p.addJob(m, number)
	}
	return nil
}

func (p *normalParser) begin(number int) error {
	err := p.finish()
	p.doc, p.ended, p.job, p.side, p.table = newDocument(p.file, number), false, nil, nil, nil
	p.doc.Kind, p.doc.fio = KindFio, new(fioOutput)
	return err
}

func (p *normalParser) addHeader(m []string, number int) (err error) {
	if p.doc.fio == nil || len(p.doc.fio.Jobs) > 0 || p.ended {
		err, p.headers = p.begin(number), nil
	}
	if len(p.headers) == maxFioJobs {
		return fmt.Errorf("more than the limit of %d jobs", maxFioJobs)
	}
	options := map[string]any{"rw": m[3], "ioengine": m[5], "iodepth": m[6]}
	var sizes []string
	for i, sides := range sizeRange.FindAllStringSubmatch(m[4], 2) {
		if sides[1] == sides[2] {
			sizes = append(sizes, strconv.FormatFloat(scaled(sides[1], 1024), 'f', 0, 64))
		} else if (&fioJob{Options: options}).issues([]string{opRead, opWrite}[i]) {
			options["bsrange"] = sides[0]
		}
	}
	options["bs"] = strings.Join(sizes, ",")
	h := header{m[1], int(figure(m[2])), options}
	if n := len(p.headers); n == 0 || !reflect.DeepEqual(p.headers[n-1], h) { // Early versions repeat it for numjobs.
		p.headers = append(p.headers, h)
	}
	return err
}

func (p *normalParser) addJob(m []string, number int) (err error) {
	if m[1] == "All clients" {
		return fmt.Errorf("fio's text does not say which of its clients a job ran on; use --output-format=json")
	}
	if p.doc.fio == nil || p.ended {
		status := p.doc.fio != nil && len(p.doc.fio.Jobs) > 0 && m[5] == p.pid && m[5] != ""
		if err = p.begin(number); !status {
			p.headers = nil
		}
		p.doc.fio.status = status
	}
	o := p.doc.fio
	if len(o.Jobs) == 0 {
		p.pid = m[5]
	} else if len(o.Jobs) == maxFioJobs {
		return fmt.Errorf("more than the limit of %d jobs", maxFioJobs)
	}
	p.job = &fioJob{Name: m[1], Group: int(figure(m[2])), threads: int(min(figure(m[3]), maxFioJobs)), Error: int(figure(m[4]))}
	p.side, p.table, o.Jobs = nil, nil, append(o.Jobs, p.job)
	return err
}

// figures takes a line that starts no job.
func (p *normalParser) figures(line string) {
	switch {
	case p.doc.fio == nil:
	case strings.HasPrefix(line, "Run status group"):
		p.ended, p.job = true, nil
	case strings.HasPrefix(line, "fio: pid=") && strings.Contains(line, "err=") && len(p.doc.fio.warnings) < fewNames:
		p.doc.fio.warnings = append(p.doc.fio.warnings, "a fio job failed: "+line[strings.LastIndex(line, "=")+1:])
	case p.ended:
		if m := diskLine.FindStringSubmatch(line); m != nil && len(p.doc.fio.Disks) < maxFioJobs {
			disk := fioDisk{Name: m[1], Reads: figure(m[2]), Writes: figure(m[3]), ReadMerges: figure(m[4]), WriteMerges: figure(m[5])}
			if strings.Contains(line, "aggrios=") {
				disk.MemberReads = new(float64)
			}
			p.doc.fio.Disks = append(p.doc.fio.Disks, disk)
		}
	case p.job == nil:
	case line[0] == '|':
		for _, m := range tableCell.FindAllStringSubmatch(line, -1) {
			if p.table != nil {
				p.table.Percentiles[m[1]] = figure(m[2]) * p.unit
			}
		}
	default:
		p.table = nil // Any other table is of something else, like syncs or a priority.
		p.jobFigures(line)
		if p.side != nil {
			p.sideFigures(line)
		}
	}
}

func (p *normalParser) jobFigures(line string) {
	j := p.job
	start := func(op string, bytes, iops, runtimeMS float64) {
		p.side = map[string]*fioSide{opRead: &j.Read, opWrite: &j.Write, opTrim: &j.Trim, "mixed": &j.Mixed}[op]
		*p.side = fioSide{Bytes: int64(bytes), IOPS: iops, RuntimeMS: runtimeMS, IOs: int64(min(math.Round(iops*runtimeMS/1000), maxFigure))}
	}
	if m := sideLine.FindStringSubmatch(line); m != nil {
		start(m[1], scaled(m[3], 1000), scaled(m[2], 1000), figure(m[4]))
	} else if m := oldSideLine.FindStringSubmatch(line); m != nil {
		start(m[1], scaled(m[2], 1024), scaled(m[3], 1000), figure(m[4]))
	} else if m := cpuLine.FindStringSubmatch(line); m != nil {
		j.UserCPU, j.SystemCPU = figure(m[1]), figure(m[2])
	} else if m := errorsLine.FindStringSubmatch(line); m != nil {
		j.Errors = int64(figure(m[1]))
	} else if m := issuedLine.FindStringSubmatch(line); m != nil {
		p.counted[j], j.flushes = true, int64(figure(m[4]))
		sides := []*fioSide{&j.Read, &j.Write, &j.Trim}
		if j.Read.RuntimeMS+j.Write.RuntimeMS+j.Trim.RuntimeMS == 0 {
			sides = []*fioSide{&j.Mixed}
		}
		for i, s := range sides {
			if s.RuntimeMS > 0 {
				s.IOs, s.IOPS = int64(figure(m[i+1])), 1000*figure(m[i+1])/s.RuntimeMS
			}
		}
	} else if strings.HasPrefix(line, "IO depths") {
		j.Levels = map[string]float64{}
		for _, m := range levelCell.FindAllStringSubmatch(line, -1) {
			j.Levels[m[1]] = figure(m[2])
		}
	}
}

func (p *normalParser) sideFigures(line string) {
	s := p.side
	latency := func(name string) *fioLatency {
		return map[string]*fioLatency{"slat": &s.Submission, "clat": &s.Completion, "lat": &s.Total}[name]
	}
	if m := latencyLine.FindStringSubmatch(line); m != nil {
		l, unit := latency(m[1]), nanoseconds[m[2]]
		l.Min, l.Max, l.Mean = scaled(m[3], 1000)*unit, scaled(m[4], 1000)*unit, scaled(m[5], 1000)*unit
	} else if m := tableLine.FindStringSubmatch(line); m != nil {
		p.table, p.unit = latency(m[1]), nanoseconds[m[2]]
		p.table.Percentiles = map[string]float64{}
	} else if m := samplesLine.FindStringSubmatch(line); m != nil {
		s.MeanIOPS, s.Deviation, s.Samples = figure(m[1]), figure(m[2]), int64(figure(m[3]))
	}
}
