// Package trace reads and writes block traces. A [Reader] streams a file of any
// known format as [Record] values in order of time, a [Folder] fits their
// addresses into a drive, and a [Writer] logs a drive's requests for fio.
package trace

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Limits of a trace, each well above real use.
const (
	// MaxLine is the longest line, in bytes.
	MaxLine = 64 << 10
	// MaxVolumes is the most volumes that are replayed together.
	MaxVolumes = 1 << 16
	// MaxVolumeName is the longest name of a volume. fio's limit is 256.
	MaxVolumeName = 512
	// MaxTransfer is the largest read or write, and MaxTrim the largest trim.
	MaxTransfer = 4 * units.GiB
	MaxTrim     = units.TiB
	// MaxOffset is the highest address.
	MaxOffset = 1 << 62
	// MaxSpan is the longest time between two requests.
	MaxSpan = 100 * 365 * 24 * time.Hour

	// maxListed is how many names a message gives.
	maxListed = 12
)

// A Record is a request as its trace gives it, neither aligned nor folded.
type Record struct {
	// At counts from the trace's first request, and never runs backwards.
	At time.Duration
	// Offset and Bytes are 0 for a flush. Otherwise Bytes is above 0.
	Offset, Bytes int64
	// Volume indexes [Reader.Volumes].
	Volume int32
	// Op is Read, Write, Trim or Flush.
	Op  device.Op
	FUA bool
}

// Options say how to read a trace. The zero value detects the format and takes
// every volume.
type Options struct {
	Format  string
	Volumes []string
	// Unit, unless 0, replaces the format's unit of time.
	Unit time.Duration
	// IgnoreTimes leaves out the warnings of times that look wrong.
	IgnoreTimes bool
	// Stdin stands in for os.Stdin when it is set.
	Stdin io.Reader
	// Rewind makes [Reader.Rewind] work on a pipe, by copying it to a temporary file.
	Rewind bool
}

// A Reader streams a trace in bounded memory.
type Reader struct {
	input  *input
	forced *format
	format *format
	timed  bool

	unit        time.Duration
	ignoreTimes bool

	picks   []string
	picked  map[string]bool
	indexes map[string]int32
	volumes []string
	// unpicked holds the first few volumes that were not picked.
	unpicked []string

	pass
}

// pass is what one reading of the file, from start to end, keeps.
type pass struct {
	text     *text
	parser   parser
	timeline timeline
	// err ends the pass once the timeline is empty.
	err      error
	requests int64
	// nonTraces are the first few members of an archive that hold no trace.
	nonTraces []string
	// completions says that a blkparse file had nothing else.
	completions bool
}

// Open opens the trace at path, or standard input for "-". Its errors, and those
// of Next, name the file and the line, and are marked as wrong input.
func Open(path string, options Options) (*Reader, error) {
	r := &Reader{unit: options.Unit, ignoreTimes: options.IgnoreTimes, picks: options.Volumes, picked: map[string]bool{}, indexes: map[string]int32{}}
	var err error
	if options.Format != "" {
		if r.forced, err = formatNamed(options.Format); err != nil {
			return nil, err
		}
	}
	for _, pick := range options.Volumes {
		for _, name := range volumeAliases(pick) {
			r.picked[name] = true
		}
	}
	if r.input, err = openInput(path, options); err != nil {
		return nil, usage.Wrap(err)
	}
	if err := r.start(); err != nil {
		_ = r.Close() // The first error is the one to tell.
		return nil, err
	}
	return r, nil
}

// volumeAliases gives the volumes that a --trace-volume value may mean: "8,0" is a
// device as blkparse prints it, and "3,7" is a list.
func volumeAliases(pick string) []string {
	return append(strings.Split(pick, ","), pick, strings.ReplaceAll(pick, ",", ":"))
}

// start reads as far as the first request, so that a file of none fails early.
func (r *Reader) start() error {
	r.pass = pass{}
	for r.requests == 0 && r.err == nil {
		r.err = r.advance()
	}
	switch {
	case r.requests > 0:
		r.timed = r.parser.fioVersion != 2
		return nil
	case !errors.Is(r.err, io.EOF):
		return usage.Wrap(r.err)
	case len(r.unpicked) > 0:
		return usage.Errorf("%s has no volume %s; it has %s", r.input.name, strings.Join(r.picks, " or "), list(r.unpicked))
	case r.input.cut != "":
		return usage.Errorf("%s is cut short before its first request; take more of it", r.input.name)
	case r.format != nil && r.format.name == blkparse:
		return usage.Errorf("%s holds no requests: none of its D, Q or C events reads, writes or flushes; trace with `blktrace -a issue`, or with no -a", r.input.name)
	case len(r.nonTraces) > 0:
		return usage.Errorf("%s holds no trace, only %s", r.input.name, list(r.nonTraces))
	}
	return usage.Errorf("%s holds no requests", r.input.name)
}

// Next gives the next request, or io.EOF after the last.
func (r *Reader) Next() (Record, error) {
	for {
		if record, ok := r.timeline.take(r.err != nil); ok {
			return record, nil
		}
		if errors.Is(r.err, io.EOF) {
			return Record{}, io.EOF
		} else if r.err != nil {
			return Record{}, usage.Wrap(r.err)
		}
		r.err = r.advance()
	}
}

// advance moves on by one line, or to the next member of an archive.
func (r *Reader) advance() error {
	if r.text == nil {
		return r.nextText()
	}
	line, err := r.text.next()
	if errors.Is(err, io.EOF) {
		r.text = nil
		return nil
	} else if err != nil {
		return err
	}
	e, err := r.parser.parse(line)
	if err == nil && e != nil {
		err = r.add(e)
	}
	if err != nil {
		return r.text.withPosition(fmt.Errorf("%w (format %s: %s)", err, r.format.name, strings.Join(r.format.columns, ", ")))
	}
	return nil
}

func (r *Reader) nextText() error {
	t, err := r.input.next()
	if err != nil {
		return err
	}
	f, err := detect(t, r.forced, r.unit != 0)
	switch {
	case errors.Is(err, errUnknown) && t.member:
		r.nonTraces = remember(r.nonTraces, t.name)
		return nil
	case errors.Is(err, errUnknown) && r.forced != nil:
		f, err = r.forced, nil // Its parser names the line and the field.
	case err != nil:
		return err
	}
	if r.format != nil && f != r.format {
		return fmt.Errorf("%s is in format %s, but the files before it are in %s; unpack the archive and replay one kind",
			t.name, f.name, r.format.name)
	}
	r.format, r.text = f, t
	if r.unit != 0 && r.unit != f.unit {
		rescaled := *f
		rescaled.unit, rescaled.wholeSeconds = r.unit, false
		f = &rescaled
	}
	r.parser.reset(f)
	r.timeline.unit, r.timeline.spread = f.unit, f.wholeSeconds
	if f.name == blkparse {
		r.parser.action, err = countedAction(t, r.input)
		r.completions = r.completions || r.parser.action == completed
	}
	return err
}

func (r *Reader) add(e *entry) error {
	volume, err := r.volume(e.volume)
	if err != nil || volume < 0 {
		return err
	}
	r.requests++
	return r.timeline.push(&stamped{Record{Offset: e.offset, Bytes: e.bytes, Volume: volume, Op: e.op, FUA: e.fua}, e.flushFirst, e.time, r.text.position})
}

// volume gives a volume's index, or -1 if it was not picked.
func (r *Reader) volume(name []byte) (int32, error) {
	if index, ok := r.indexes[string(name)]; ok {
		return index, nil
	}
	switch {
	case len(name) > MaxVolumeName:
		return 0, fmt.Errorf("the volume's name is longer than the limit of %d bytes", MaxVolumeName)
	case len(r.picks) > 0 && !r.picked[string(name)]:
		if len(r.unpicked) <= maxListed {
			r.unpicked = remember(r.unpicked, string(name))
		}
		return -1, nil
	case len(r.volumes) == MaxVolumes:
		return 0, fmt.Errorf("more volumes than the limit of %d; pick some with --trace-volume", MaxVolumes)
	}
	index := int32(len(r.volumes))
	r.volumes = append(r.volumes, string(name))
	r.indexes[r.volumes[index]] = index
	return index, nil
}

// Format names the trace's format.
func (r *Reader) Format() string { return r.format.name }

// Timed reports whether the trace says when its requests were issued. A fio
// version 2 log does not: its records have only the sum of its waits.
func (r *Reader) Timed() bool { return r.timed }

// Volumes names the volumes read so far, in the order that they first appear.
func (r *Reader) Volumes() []string { return r.volumes }

// Rewind starts the trace again. Volumes keep their indexes.
func (r *Reader) Rewind() error {
	if err := r.input.rewind(); err != nil {
		return err
	}
	return r.start()
}

// Close releases the file, and any temporary ones.
func (r *Reader) Close() error { return r.input.close() }

// Warnings says what has been left out of, or changed in, the lines read so far.
func (r *Reader) Warnings() []string {
	var warnings []string
	warn := func(when bool, format string, args ...any) {
		if when {
			warnings = append(warnings, fmt.Sprintf(format, args...))
		}
	}
	t := &r.timeline
	warn(r.parser.title != "", "the trace starts with text that was skipped: %s", r.parser.title)
	warn(r.parser.skipped > 0, "%s requests of the trace have no size, or neither read nor write, and were skipped",
		units.Count(r.parser.skipped))
	warn(len(r.nonTraces) > 0, "files in the archive that hold no trace were skipped: %s", list(r.nonTraces))
	warn(t.restarts > 0, "the trace's clock jumps back by over %v in %s places; the parts were replayed one after another",
		reorderTime, units.Count(t.restarts))
	warn(t.late > 0, "%s requests lie too far out of order in the trace to be sorted, and were delayed", units.Count(t.late))
	warn(t.spreadOut, "the trace has whole seconds only, so each second's requests were spread evenly over it; real bursts are lost")
	warn(r.input.cut != "", "the archive is cut short within %s; the whole lines before the cut were read", r.input.cut)
	if !r.ignoreTimes {
		warn(r.completions, "the trace has only C events, so each request was issued when it had completed; "+
			"bursts are smoothed to the traced drive's pace")
		warn(r.parser.fioStrayWaits > 0, "%s wait lines were skipped, as fio skips them in a version 3 log", units.Count(r.parser.fioStrayWaits))
		warnings = append(warnings, t.doubts()...)
	}
	if errors.Is(r.err, io.EOF) {
		found := func(name string) bool { _, ok := r.indexes[name]; return ok }
		for _, pick := range r.picks {
			if found(pick) || found(strings.ReplaceAll(pick, ",", ":")) {
				continue
			}
			missing := slices.DeleteFunc(strings.Split(pick, ","), found)
			warn(len(missing) > 0, "the trace has no volume %s", strings.Join(missing, " or "))
		}
	}
	return warnings
}

// remember adds a name to a list for a message. It keeps one more than maxListed, so
// that the message can say "and more".
func remember(names []string, name string) []string {
	if len(names) > maxListed || slices.Contains(names, name) {
		return names
	}
	return append(names, name)
}

func list(names []string) string {
	var quoted []string
	for _, name := range names[:min(len(names), maxListed)] {
		quoted = append(quoted, fmt.Sprintf("%q", name))
	}
	if len(names) > maxListed {
		quoted = append(quoted, "and more")
	}
	return strings.Join(quoted, ", ")
}
