package trace

import (
	"bytes"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
)

// spreadsheetError is a broken cell, which starts with # as a comment does.
var spreadsheetError = regexp.MustCompile(`^#(N/A|[A-Z/0]+[!?])[,;\t]`)

// A timestamp is a time as a trace gives it: a count of its format's unit, and a
// remainder. MSR's times do not fit an int64 of nanoseconds.
type timestamp struct {
	whole int64
	rest  time.Duration
}

// An entry is what one line says.
type entry struct {
	time          timestamp
	volume        []byte
	op            device.Op
	offset, bytes int64
	fua           bool
	flushFirst    bool
}

// parser reads the lines of one format. Its methods for fields keep the first
// error and give 0 after it, so that a format reads as a list of its fields.
type parser struct {
	format *format
	fields [][]byte
	entry  entry
	joined []byte
	err    error

	// inData says that a line of data has been seen, after which text is an error.
	inData bool
	header string
	// namedColumns counts the header's columns that have their format's own name.
	namedColumns int
	// title is the first text that was skipped and is no header.
	title string
	// skipped counts requests that move no data.
	skipped int64

	fioVersion int
	// fioWaited is the sum of a fio version 2 log's waits, in the format's unit, and
	// fioStrayWaits counts those in a version 3 log.
	fioWaited, fioStrayWaits int64
	// action is the blkparse action that counts; 0 takes both D and Q.
	action   byte
	requeued map[requeue]bool
}

func (p *parser) reset(f *format) {
	p.format, p.inData, p.header, p.fioVersion, p.requeued = f, false, "", 0, nil
}

// parse gives the request on a line, or nil if it holds none. The entry is good
// until the next call.
func (p *parser) parse(line []byte) (*entry, error) {
	line = clean(line)
	if len(line) == 0 || line[0] == '#' && !spreadsheetError.Match(line) {
		return nil, nil
	}
	if p.split(line); len(p.fields) == 0 {
		return nil, nil
	}
	p.err, p.entry = nil, entry{}
	if !p.format.freeText && p.skipsText(line) {
		return nil, p.err
	}
	if !p.format.parse(p) || p.err != nil {
		return nil, p.err
	}
	e := &p.entry
	limit := MaxTransfer
	switch e.op {
	case device.Flush:
		e.offset, e.bytes = 0, 0
		return e, nil
	case device.Trim:
		limit = MaxTrim
	}
	if e.bytes > limit {
		return nil, fmt.Errorf("a %v of %s is larger than the limit of %s", e.op, units.Size(e.bytes), units.Size(limit))
	} else if e.bytes == 0 {
		p.skipped++
		return nil, nil
	}
	return e, nil
}

func (p *parser) split(line []byte) {
	p.fields = p.fields[:0]
	if !p.format.commas {
		for i := 0; i < len(line); i++ {
			start := i
			for i < len(line) && line[i] != ' ' && line[i] != '\t' {
				i++
			}
			if i > start {
				p.fields = append(p.fields, line[start:i])
			}
		}
		return
	}
	separator := byte(',')
	if bytes.IndexByte(line, ';') >= 0 { // As spreadsheets save it in much of the world.
		separator = ';'
	} else if bytes.IndexByte(line, ',') < 0 {
		separator = '\t'
	}
	start := 0
	for i, c := range line {
		if c == separator {
			p.fields = append(p.fields, unquote(line[start:i]))
			start = i + 1
		}
	}
	p.fields = append(p.fields, unquote(line[start:]))
	for n := len(p.fields); n > 0 && len(p.fields[n-1]) == 0; n-- {
		p.fields = p.fields[:n-1]
	}
}

func unquote(field []byte) []byte {
	n := len(field)
	if n > 0 && field[0] > '"' && field[0] < 0x80 && field[n-1] > '"' && field[n-1] < 0x80 {
		return field
	}
	field = bytes.TrimSpace(field)
	if n = len(field); n >= 2 && field[0] == '"' && field[n-1] == '"' {
		return bytes.TrimSpace(field[1 : n-1])
	}
	return field
}

// skipsText reports whether the line is a header, or a title above the data.
func (p *parser) skipsText(line []byte) bool {
	numbers := 0
	for _, field := range p.fields {
		if len(field) > 0 && isDigit(field[0]) {
			if numbers++; numbers > 2 || p.inData {
				p.inData = true
				return false
			}
		}
	}
	switch {
	case p.inData:
		return string(line) == p.header // Files that were joined repeat it.
	case numbers == 0 && len(p.fields) >= len(p.format.columns):
		p.header = string(line)
		p.checkHeader()
	case numbers > 0 && isDigit(line[0]):
		return false
	case p.title == "":
		p.title = quote(line)
	}
	return true
}

// checkHeader refuses columns that are in another order than the format's.
func (p *parser) checkHeader() {
	known := strings.Split(p.format.header, ",")
	p.namedColumns = 0
	for i, field := range p.fields {
		switch at := slices.Index(known, strings.ToLower(string(field))); {
		case at < 0 || len(field) == 0:
		case at == i:
			p.namedColumns++
		default:
			p.failf("the header has %s as column %d, not %d; put the columns in the format's order", quote(field), i+1, at+1)
		}
	}
}

func (p *parser) failf(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
}

// bad fails on a field. It keeps the making of messages out of the hot methods.
func (p *parser) bad(i int, wanted string) {
	p.failf("field %d is %s, not %s", i+1, quote(p.fields[i]), wanted)
}

func quote(text []byte) string {
	const most = 60
	if len(text) > most {
		return strconv.Quote(string(text[:most])) + "..."
	}
	return strconv.Quote(string(text))
}

// has reports whether the line has from least to most fields, and fails if not.
func (p *parser) has(least, most int) bool {
	if n := len(p.fields); n < least {
		p.failf("the line has %d fields and needs %d", n, least)
	} else if n > most {
		p.failf("the line has %d fields and may have only %d", n, most)
	}
	return p.err == nil
}

func isDigit(c byte) bool { return c-'0' <= 9 }

func digits(text []byte) (int64, bool) {
	var n uint64
	for _, c := range text {
		if !isDigit(c) || n > math.MaxInt64/10 {
			return 0, false
		}
		n = n*10 + uint64(c-'0')
	}
	return int64(n), len(text) > 0 && n <= math.MaxInt64
}

func (p *parser) number(i int) int64 {
	n, ok := digits(p.fields[i])
	if !ok {
		p.bad(i, "a whole number from 0 to 2^63")
		return 0
	}
	return n
}

// size reads an offset or a length in the given unit, as bytes.
func (p *parser) size(i int, unit int64) int64 {
	n := p.number(i)
	if n > MaxOffset/unit {
		p.bad(i, "within the limit of 2^62 bytes")
		return 0
	}
	return n * unit
}

func (p *parser) hex(i int) uint64 {
	field := p.fields[i]
	if len(field) > 2 && field[0] == '0' && field[1]|0x20 == 'x' {
		field = field[2:]
	}
	n, err := strconv.ParseUint(string(field), 16, 32)
	if err != nil {
		p.bad(i, "a hexadecimal number")
	}
	return n
}

// decimal reads a time with a fraction, exactly: a float64 of Unix seconds has
// no room for nanoseconds.
func (p *parser) decimal(i int) timestamp {
	field := p.fields[i]
	if bytes.IndexByte(field, '-') > 0 { // Python prints small times like 5e-05.
		if f, err := strconv.ParseFloat(string(field), 64); err == nil && f >= 0 && f < 1 {
			return timestamp{rest: time.Duration(math.Round(f * float64(p.format.unit)))}
		}
	}
	before, after, _ := bytes.Cut(field, []byte{'.'})
	whole, ok := digits(before)
	ok = ok || len(before) == 0 && len(after) > 0
	var rest time.Duration
	scale := p.format.unit
	for _, c := range after {
		ok = ok && isDigit(c)
		scale /= 10
		rest += time.Duration(c-'0') * scale
	}
	if !ok {
		p.bad(i, "a time like 12.5")
		return timestamp{}
	}
	return timestamp{whole, rest}
}

func is(field []byte, word string) bool {
	if len(field) != len(word) {
		return false
	}
	for i, c := range field {
		if c|0x20 != word[i] {
			return false
		}
	}
	return true
}

// direction reads R or W, or the whole word, in any case.
func (p *parser) direction(i int) device.Op {
	field := p.fields[i]
	if is(field, "w") || is(field, "write") {
		return device.Write
	} else if !is(field, "r") && !is(field, "read") {
		p.bad(i, "a read or a write")
	}
	return device.Read
}

// bit reads a direction that is 0 or 1.
func (p *parser) bit(i int, zero, one device.Op) device.Op {
	if string(p.fields[i]) == "1" {
		return one
	} else if string(p.fields[i]) != "0" {
		p.bad(i, fmt.Sprintf("0 (%v) or 1 (%v)", zero, one))
	}
	return zero
}

// numbered gives a field that names a volume by its number.
func (p *parser) numbered(i int) []byte {
	p.number(i)
	field := p.fields[i]
	for len(field) > 1 && field[0] == '0' {
		field = field[1:]
	}
	return field
}

// join names a volume by two fields.
func (p *parser) join(first []byte, separator byte, second []byte) []byte {
	p.joined = append(append(append(p.joined[:0], first...), separator), second...)
	return p.joined
}
