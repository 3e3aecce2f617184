package raid

import (
	"errors"

	"flashemu/device"
)

// A ScrubReport is what a scrub has found so far.
type ScrubReport struct {
	Running bool `json:"running"`
	// Checked of all Stripes have been read.
	Checked int64 `json:"checked"`
	Stripes int64 `json:"stripes"`
	// Mismatched stripes had parity that did not match their data.
	Mismatched int64 `json:"mismatched"`
	// Unreadable stripes had a chunk that a member could not give.
	Unreadable int64 `json:"unreadable"`
	// Repaired stripes, of either kind, were written again.
	Repaired int64 `json:"repaired"`
	// Unrecoverable stripes had more unreadable chunks than parity covers.
	Unrecoverable int64 `json:"unrecoverable"`
	// Error says why the scrub ended early, if it did.
	Error string `json:"error,omitempty"`
}

var errScrubDegraded = errors.New("a scrub needs every member; replace the failed one and let its rebuild end")

// Scrub starts to read every stripe and check its parity, while the array serves.
// With repair it also rewrites what is wrong. RAID 6 can tell which chunk that
// is, and RAID 5 rewrites the parity. Status shows the progress.
func (a *Array) Scrub(repair bool) error {
	switch {
	case a.scrub != nil && a.scrub.report.Running:
		return errors.New("a scrub is already running")
	case a.degraded():
		return errScrubDegraded
	}
	s := &sweep{a: a, end: a.stripes, repair: repair, report: ScrubReport{Running: true, Stripes: a.stripes}}
	s.visit = func(stripe int64) { s.op(stripe, stripe).lock(true, (*op).scrub) }
	s.progress = func() { s.report.Checked = s.done }
	s.finished = func() {
		if s.report.Running = false; s.err != nil {
			s.report.Error = s.err.Error()
		}
	}
	a.scrub = s
	a.queue.After(0, s)
	return nil
}

func (o *op) scrub() {
	switch {
	case o.unreplayed != nil:
		o.abort(o.replayErr)
	case o.a.degraded():
		o.abort(errScrubDegraded)
	default:
		o.fetch(o.readable(), (*op).scrubbed)
	}
}

func (o *op) scrubbed() {
	a, s := o.a, o.sweep
	o.noteErrors()
	o.known &^= o.unreadable
	wrong := below(len(o.columns)) &^ o.known
	switch {
	case wrong.count() > a.code.parities:
		s.report.Unreadable++
		s.report.Unrecoverable++
	case wrong != 0:
		if s.report.Unreadable++; s.repair {
			o.known = o.quickest(o.known)
			o.restore(wrong, (*op).repaired)
			return
		}
	case o.hasContents:
		scratch := a.buffers.get(a.shape.Chunk)
		wrong = a.code.correct(o.columns, scratch)
		a.buffers.put(scratch)
		if wrong == 0 {
			break
		}
		if s.report.Mismatched++; s.repair {
			o.rewrite(wrong, (*op).repaired)
			return
		}
	}
	o.finish()
}

func (o *op) repaired() {
	if o.settle(); o.err == nil {
		o.sweep.report.Repaired++
	}
	o.clearLost()
	if errors.Is(o.err, device.ErrReadOnly) {
		o.err = nil // The stripe stays as it is, and the others can still be checked.
	}
	o.finish()
}
