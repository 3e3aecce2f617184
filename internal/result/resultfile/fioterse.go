package resultfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// The layout of a line of fio's terse output, versions 2 to 5, as its HOWTO gives it.
// After the job's name, group and error comes a block for each op, and then the CPU's
// use, the distributions of depth and latency, and the disks' counters.
const (
	// A block has KiB, KiB/s, IOPS and milliseconds; the least, greatest, mean and
	// deviation of the time to submit, and of that to complete; 20 percentiles; the same
	// four of total latency; and five figures of bandwidth. Times are microseconds.
	terseSubmission, terseCompletion, tersePercentiles, terseTotal = 4, 8, 12, 32
	// terseShare is the job's percentage of its group's bandwidth.
	terseShare = 38
	// Version 5 adds the samples of bandwidth, and five figures of IOPS.
	terseBlock, terseBlock5, terseMeanIOPS = 41, 47, 44

	terseLevels, terseDisks, terseDisk = 5, 34, 9
)

var terseLine = regexp.MustCompile(`^(?:2|[3-5];fio-[^;]*);[^;]*;\d+;\d+;\d+;\d+;`)

// A terseParser turns lines into documents. Nothing marks where the lines of one fio end
// and those of the next begin, and people append many to one file.
type terseParser struct {
	file string
	docs []Document
	doc  Document
	// shares adds up, for reads and for writes, the present group's shares of its bandwidth.
	shares [2]float64
}

func splitTerse(name string, text []byte) ([]Document, error) {
	if !bytes.Contains(text, []byte("%=")) && !bytes.Contains(text, []byte(";fio-")) {
		return nil, nil
	}
	p := &terseParser{file: name}
	err := eachLine(name, text, p.line)
	if err == nil {
		err = p.finish()
	}
	return p.docs, err
}

func (p *terseParser) finish() (err error) {
	if p.doc.fio != nil {
		p.docs, err = appendDocument(p.docs, p.doc)
	}
	return err
}

func (p *terseParser) line(line string, number int) error {
	if !terseLine.MatchString(line) {
		return nil
	}
	t, err := parseTerse(strings.Split(line, ";"))
	if err != nil {
		return err
	}
	if p.doc.fio == nil || p.startsAnother(t) {
		if err := p.finish(); err != nil {
			return err
		}
		p.doc = newDocument(p.file, number)
		p.doc.Kind, p.doc.fio = KindFio, &fioOutput{Disks: t.disks}
	}
	o := p.doc.fio
	if n := len(o.Jobs); n == 0 || o.Jobs[n-1].Group != t.job.Group {
		p.shares = [2]float64{}
	} else if n == maxFioJobs {
		return fmt.Errorf("more than the limit of %d jobs", maxFioJobs)
	} else if t.shares == [2]float64{} && t.disks == nil && len(o.warnings) == 0 {
		o.warnings = append(o.warnings, "these lines do not tell whether they are of one fio, as is assumed, or of several; give each a file of its own")
	}
	p.shares[0], p.shares[1], o.Jobs = p.shares[0]+t.shares[0], p.shares[1]+t.shares[1], append(o.Jobs, t.job)
	return nil
}

// startsAnother reports whether a line cannot be of the same report as those before:
// its group is an earlier one, it has other counters for the disks, or the jobs so far
// make up all of their group's bandwidth.
func (p *terseParser) startsAnother(t terse) bool {
	o := p.doc.fio
	last := o.Jobs[len(o.Jobs)-1]
	same := func(a, b fioDisk) bool { return a.Name == b.Name && a.requests() == b.requests() }
	if t.job.Group < last.Group || !slices.EqualFunc(o.Disks, t.disks, same) {
		return true
	}
	if t.job.Group > last.Group || slices.ContainsFunc(t.disks, func(d fioDisk) bool { return d.requests() > 0 }) {
		return false
	}
	full := func(i int) bool { return t.shares[i] > 0 && p.shares[i]+t.shares[i]/2 > 100 }
	return full(0) || full(1)
}

// A terse is one line.
type terse struct {
	job    *fioJob
	shares [2]float64
	disks  []fioDisk
}

// terseFields reads a line's figures, and keeps the first error.
type terseFields struct {
	all []string
	err error
}

func (f *terseFields) number(i int) float64 {
	if i >= len(f.all) {
		f.err = errors.New("this line of fio's terse output is cut short")
		return 0
	}
	v, err := strconv.ParseFloat(strings.TrimSuffix(strings.TrimSpace(f.all[i]), "%"), 64)
	switch {
	case err == nil && math.IsNaN(v), strings.HasPrefix(f.all[i], "-nan"): // fio divides by a count of 0.
		return 0
	case (err != nil || v < 0 || v > maxFigure) && f.err == nil:
		f.err = fmt.Errorf("field %d of fio's terse output is %.32q, which is not a figure", i+1, f.all[i])
	}
	return min(max(v, 0), maxFigure)
}

func (f *terseFields) isPercentile(i int) bool {
	return i < len(f.all) && strings.Contains(f.all[i], "%=")
}

func parseTerse(fields []string) (t terse, err error) {
	f := &terseFields{all: fields}
	version, at, block := fields[0], 2, terseBlock
	switch version {
	case "2":
		at = 1
	case "5":
		block = terseBlock5
	}
	j := &fioJob{Name: fields[at], Group: int(f.number(at + 1)), Error: int(f.number(at + 2)), Levels: map[string]float64{}}
	var sides []fioSide
	for at += 3; f.isPercentile(at + tersePercentiles); at += block {
		if len(sides) < len(t.shares) {
			t.shares[len(sides)] = f.number(at + terseShare)
		}
		sides = append(sides, f.side(at, version == "5"))
	}
	switch {
	case len(sides) == 0:
		return t, errors.New("this line of fio's terse output is cut short, or older than fio 2")
	case len(sides) == 1:
		j.Mixed = sides[0]
	case len(sides) == 2 || version == "3": // It has no trims, so a third block is the sum of the two.
		j.Read, j.Write = sides[0], sides[1]
	default:
		j.Read, j.Write, j.Trim = sides[0], sides[1], sides[2]
	}
	j.UserCPU, j.SystemCPU = f.number(at), f.number(at+1)
	for i, level := range []string{"1", "2", "4", "8", "16", "32", ">=64"} {
		j.Levels[level] = f.number(at + terseLevels + i)
	}
	if f.number(at + terseDisks - 1); f.err != nil || !strings.HasSuffix(fields[at], "%") {
		return t, cmp.Or(f.err, errors.New("this line of fio's terse output has fields missing"))
	}
	t.job, t.disks = j, f.disks(at+terseDisks)
	return t, nil
}

func (f *terseFields) side(at int, hasIOPS bool) fioSide {
	latency := func(i int) fioLatency {
		return fioLatency{Min: f.number(i), Max: f.number(i + 1), Mean: f.number(i + 2)}
	}
	completion := latency(at + terseCompletion)
	completion.Percentiles = map[string]float64{}
	for i := at + tersePercentiles; i < at+terseTotal && f.isPercentile(i); i++ {
		percent, us, _ := strings.Cut(f.all[i], "%=")
		completion.Percentiles[percent] = figure(us)
	}
	s := fioSide{
		Bytes: int64(min(f.number(at)*1024, maxFigure)), IOPS: f.number(at + 2), RuntimeMS: f.number(at + 3),
		Submission: latency(at + terseSubmission).fromMicros(), Completion: completion.fromMicros(),
		Total: latency(at + terseTotal).fromMicros(),
	}
	if hasIOPS {
		s.MeanIOPS, s.Deviation, s.Samples = f.number(at+terseMeanIOPS), f.number(at+terseMeanIOPS+1), int64(f.number(at+terseMeanIOPS+2))
	}
	s.countRequests()
	return s
}

// disks reads each disk's name, requests, merges, times and utilisation. A device that is
// made of others has their means after its own. Other fields may follow the last.
func (f *terseFields) disks(at int) (disks []fioDisk) {
	for ; at+terseDisk <= len(f.all) && strings.HasSuffix(f.all[at+terseDisk-1], "%"); at += terseDisk {
		if name := f.all[at]; name == "slaves" && len(disks) > 0 {
			disks[len(disks)-1].MemberReads = new(float64)
		} else {
			disks = append(disks, fioDisk{Name: name, Reads: f.number(at + 1), Writes: f.number(at + 2), ReadMerges: f.number(at + 3), WriteMerges: f.number(at + 4)})
		}
	}
	return disks
}
