package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/klauspost/compress/s2"

	"flashemu/device"
)

// The actions of blkparse that matter here.
const (
	queued     = 'Q'
	dispatched = 'D'
	requeued   = 'R'
	completed  = 'C'
)

// maxRequeued bounds the requests that are known to await a second dispatch.
const maxRequeued = 1 << 16

type requeue struct {
	major, minor  int64
	offset, bytes int64
}

func parseBlkparse(p *parser) bool {
	first, second, _ := bytes.Cut(p.fields[0], []byte{','})
	major, isMajor := digits(first)
	minor, isMinor := digits(second)
	if !isMajor || !isMinor {
		if !isReport(p.fields) {
			p.bad(0, "a device like 8,0")
		}
		return false
	}
	if !p.has(6, math.MaxInt) {
		return false
	}
	e := &p.entry
	e.time, e.volume = p.decimal(3), p.join(first, ':', second)
	action := p.fields[5][0]
	if isDigit(action) || len(p.fields[5]) > 2 {
		p.bad(5, "an action like Q or D")
	}
	counts := action == p.action || p.action == 0 && (action == queued || action == dispatched)
	again := action == requeued && p.action == dispatched
	if len(p.fields[5]) > 1 || !counts && !again || !p.has(7, math.MaxInt) || !p.blkparseRequest() {
		return false
	}
	// A request that the driver requeued is dispatched twice, and must count once.
	key := requeue{major, minor, e.offset, e.bytes}
	if again {
		if p.requeued == nil || len(p.requeued) == maxRequeued {
			p.requeued = map[requeue]bool{}
		}
		p.requeued[key] = true
		return false
	} else if p.requeued[key] {
		delete(p.requeued, key)
		return false
	}
	return true
}

// blkparseRequest reads RWBS and what follows, and reports whether that is a request.
func (p *parser) blkparseRequest() bool {
	e, rest := &p.entry, p.fields[7:]
	rwbs, flush := bytes.CutPrefix(p.fields[6], []byte{'F'})
	for _, c := range rwbs {
		if c < 'A' || c > 'Z' {
			p.bad(6, "RWBS flags like WS")
		}
	}
	// Without a size there is "[command]", "0 [command]" or a SCSI command in parentheses.
	switch {
	case len(rest) >= 2 && string(rest[1]) == "+":
		if p.has(10, math.MaxInt) && (string(rest[2]) != "0" || !flush) { // A flush's sector may be 2^64-1.
			e.offset, e.bytes = p.size(7, sector), p.size(9, sector)
		}
	case len(rest) == 0 || rest[0][0] == '[' || rest[0][0] == '(':
	case len(rest) == 1 || rest[1][0] != '[' && rest[1][0] != '(':
		p.failf(`the request has no "sector + sectors"`)
	}
	switch {
	case e.bytes == 0:
		e.op = device.Flush
		return flush
	case bytes.IndexByte(rwbs, 'D') >= 0:
		e.op = device.Trim
	case bytes.IndexByte(rwbs, 'W') >= 0:
		e.op, e.fua = device.Write, bytes.IndexByte(rwbs, 'F') >= 0
	case bytes.IndexByte(rwbs, 'R') < 0:
		e.bytes = 0
	}
	e.flushFirst = flush
	return true
}

// isReport knows the lines that blkparse prints around its events, such as
// "CPU0 (8,0):", "Reads Queued: 3", "kworker (12)" and "Input file x added".
func isReport(fields [][]byte) bool {
	last := fields[len(fields)-1]
	return last[len(last)-1] == ')' || is(fields[0], "input") || is(fields[0], "trace") ||
		bytes.IndexByte(bytes.Join(fields, nil), ':') >= 0 && !isDigit(fields[0][0])
}

// countedAction chooses the action whose lines count as requests: D if the file has
// any, else Q, and else C. The lines that it reads to find out are spooled to a
// temporary file, from which t reads them again.
func countedAction(t *text, in *input) (byte, error) {
	p := parser{format: &format{parse: parseBlkparse, unit: 1, freeText: true}}
	action := byte(completed)
	see := func(line []byte) {
		if e, _ := p.parse(line); e != nil { // A bad line is reported when it is read again.
			action = p.fields[5][0]
		}
	}
	for line := range bytes.SplitSeq(t.head, []byte{t.end}) {
		if see(line); action == dispatched {
			return dispatched, nil
		}
	}
	if _, err := t.from.Peek(headSize); err != nil { // The head was the whole file.
		return action, nil
	}

	file, err := scratchFile()
	if err != nil {
		return 0, err
	}
	in.closers = append(in.closers, file)
	kept := s2.NewWriter(file, s2.WriterConcurrency(1))
	for action != dispatched {
		line, err := t.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return 0, err
		}
		if _, err := kept.Write(line); err != nil {
			break // Close gives the error again.
		}
		see(line)
	}
	if err := kept.Close(); err != nil {
		return 0, fmt.Errorf("%s: keeping its lines while looking for D lines: %w; set TMPDIR to a directory with room", t.name, err)
	}
	t.from = bufio.NewReaderSize(io.MultiReader(s2.NewReader(io.NewSectionReader(file, 0, math.MaxInt64)), t.from), headSize)
	t.line = 0
	return action, nil
}
