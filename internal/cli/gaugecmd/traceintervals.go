package gaugecmd

import (
	"errors"
	"fmt"
	"io"

	"flashemu/device"
	"flashemu/internal/advice/locality"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/trace"
)

// maxRequestBlocks is the most blocks that one request may touch: 4 GiB of the
// smallest sector.
const maxRequestBlocks = trace.MaxTransfer / device.SectorSize

// traceIntervals is what a trace shows.
type traceIntervals struct {
	Profile locality.Counted
	// Seconds is the trace's length, after the speedup.
	Seconds float64
	// ReadShare is the fraction of the accesses that read.
	ReadShare       float64
	Warnings, Notes []string
}

// readIntervals counts an access to every block that a read or write of the trace
// touches. Time in the trace is divided by speedup.
func readIntervals(path string, options trace.Options, blockSize int64, speedup float64) (traceIntervals, error) {
	r, err := trace.Open(path, options)
	if err != nil {
		return traceIntervals{}, err
	}
	defer func() { _ = r.Close() }() // It was only read.
	var iv traceIntervals
	var requests, accesses, reads float64
	counter := locality.NewCounter(locality.MaxTracked)
	for {
		record, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return traceIntervals{}, err
		}
		iv.Seconds = record.At.Seconds() / speedup
		if record.Op != device.Read && record.Op != device.Write {
			continue
		}
		first, last := record.Offset/blockSize, (record.Offset+record.Bytes-1)/blockSize
		if last-first > maxRequestBlocks {
			return traceIntervals{}, usage.Errorf("%s: a request covers more than the limit of %d blocks; give a larger --bs", path, maxRequestBlocks)
		}
		for block := first; block <= last; block++ {
			counter.Touch(int(record.Volume), block)
		}
		n := float64(last - first + 1)
		requests, accesses = requests+1, accesses+n
		if record.Op == device.Read {
			reads += n
		}
	}
	switch {
	case accesses == 0:
		return traceIntervals{}, usage.Errorf("%s has no reads or writes", path)
	case !r.Timed() || iv.Seconds == 0:
		return traceIntervals{}, usage.Errorf("%s does not show time passing, so it has no access intervals; use a trace with timestamps", path)
	}
	iv.Profile, iv.ReadShare, iv.Warnings = counter.Profile(iv.Seconds), reads/accesses, r.Warnings()
	iv.note(accesses/requests, counter.Sampling())
	return iv, nil
}

func (iv *traceIntervals) note(blocksPerRequest, sampling float64) {
	if blocksPerRequest > 2 {
		iv.Notes = append(iv.Notes, fmt.Sprintf("A request covers %s blocks on average, and each counts as a random access; a larger --bs would be closer.",
			units.Number(blocksPerRequest)))
	}
	if once := iv.Profile.Once() / iv.Profile.Blocks(); once > 0.1 {
		iv.Notes = append(iv.Notes, fmt.Sprintf("%s of the blocks are touched once. They count as one access in the trace's length, and never as worth caching.",
			units.Percent(once)))
	}
	if sampling > 1 {
		iv.Notes = append(iv.Notes, fmt.Sprintf("The trace has so many blocks that 1 in %g was followed.", sampling))
	}
}
