package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"
)

const (
	// sampleLines is how many lines each format is tried on.
	sampleLines = 256
	// minMQSimGap is the least mean time between requests, in ns, at which integer
	// timestamps are taken for MQSim's without --trace-format. No traced drive took 10
	// million requests a second.
	minMQSimGap = 100
)

var errUnknown = errors.New("the format is not recognised")

// A formatScore is how well a format reads the head of a text.
type formatScore struct {
	format *format
	// requests counts the lines that gave one, and bad those that failed.
	requests, bad int
	// certain says that the text is surely in this format.
	certain     bool
	first, last int64
}

func scoreFormat(f *format, t *text) formatScore {
	p := parser{format: f}
	result := formatScore{format: f, first: math.MaxInt64}
	for line := range bytes.SplitSeq(t.head, []byte{t.end}) {
		e, err := p.parse(line)
		if err != nil {
			result.bad++
		} else if e != nil {
			result.requests++
			result.first, result.last = min(result.first, e.time.whole), max(result.last, e.time.whole)
		}
		// A blkparse file may open with any number of events that are not requests.
		event := f.name == blkparse && err == nil && p.entry.volume != nil
		version := f.name == fio && bytes.HasPrefix(bytes.ToLower(clean(line)), []byte("fio version "))
		result.certain = result.certain || event || version && result.bad <= 1 || p.namedColumns == len(f.columns)
		if result.requests+result.bad == sampleLines {
			break
		}
	}
	return result
}

// detect gives the format that reads the most lines, so that a bad line near
// the top is reported as such and does not hide the format. unitGiven says
// that the user has named the unit of time.
func detect(t *text, forced *format, unitGiven bool) (*format, error) {
	candidates := formats
	if forced != nil {
		candidates = []*format{forced}
	}
	fits := map[string]formatScore{}
	var best []string
	most := 1
	for _, f := range candidates {
		result := scoreFormat(f, t)
		fits[f.name] = result
		// One line of prose that happens to fit does not make a trace.
		if result.requests*8 < result.bad && t.member {
			continue
		}
		score := result.requests
		if result.certain {
			score += sampleLines
		}
		if score > most {
			most, best = score, nil
		}
		if score == most {
			best = append(best, f.name)
		}
	}
	switch {
	case len(best) == 0:
		return nil, unknown(t)
	case forced != nil:
		return forced, nil
	case best[len(best)-1] == disksim && unitGiven: // Both would read it alike.
	case best[len(best)-1] == disksim:
		return nanosOrMillis(t, fits[mqsim], fits[disksim])
	case len(best) > 1:
		return nil, fmt.Errorf("%s could be in format %s; say which with --trace-format", t.name, strings.Join(best, " or "))
	}
	return fits[best[0]].format, nil
}

// nanosOrMillis tells MQSim's lines from DiskSim's, which they also fit. Only
// the unit of time differs, by a factor of a million.
func nanosOrMillis(t *text, nanos, millis formatScore) (*format, error) {
	decimals := 0
	for line := range bytes.SplitSeq(t.head, []byte{t.end}) {
		if fields := bytes.Fields(line); len(fields) == 5 && isDigit(fields[0][0]) && bytes.IndexByte(fields[0], '.') > 0 {
			decimals++
		}
	}
	span := nanos.last - nanos.first
	switch {
	case decimals*10 >= millis.requests:
		return millis.format, nil
	case nanos.requests*10 >= millis.requests*9 && !bytes.Contains(t.head, []byte{'\t'}) &&
		(span == 0 || span >= minMQSimGap*int64(nanos.requests-1)):
		return nanos.format, nil
	}
	return nil, fmt.Errorf("%s could be in format mqsim (times in ns) or disksim (times in ms); say which with --trace-format", t.name)
}

func unknown(t *text) error {
	number := 0
	for line := range bytes.SplitSeq(t.head, []byte{t.end}) {
		number++
		if line = clean(line); len(line) > 0 && line[0] != '#' {
			return fmt.Errorf("%s:%d: %w from %s; give --trace-format (%s) to see which field is wrong",
				t.name, number, errUnknown, quote(line), strings.Join(Formats(), ", "))
		}
	}
	return fmt.Errorf("%s holds no requests, so %w", t.name, errUnknown)
}
