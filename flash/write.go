package flash

import "time"

// A program or erase, from top to bottom: it waits for the whole die, loads its
// command and data, and runs, perhaps with pauses for reads. With Overlap it
// loads while it waits.

func (d *die) startWrite() {
	d.writer, d.next = d.next, nil
	if d.writer.stage != loaded {
		d.state = writerLoading
		d.load(d.writer)
		return
	}
	d.begin()
}

func (d *die) load(op *Op) {
	switch m := d.media; {
	case op.Kind == Erase:
		d.commands.request(op, loading, m.timing.Command, 0)
	case m.features.CommandBus:
		d.commands.request(op, addressing, m.loadCommands, 0)
	default:
		d.data.request(op, loading, m.loadCommands+m.transferTime(op.Bytes), 0)
	}
}

func (d *die) loaded(op *Op) {
	op.stage = loaded
	if op == d.writer {
		d.begin()
		return
	}
	d.dispatch()
}

func (d *die) begin() {
	work := d.media.timing.Erase
	if d.writer.Kind == Program {
		work = d.writer.timeFor(d.media.timing.Program)
	}
	d.run(d.slowed(work))
}

// run starts or resumes the writer.
func (d *die) run(work time.Duration) {
	d.passed = 0
	for i := range d.lanes {
		d.lanes[i].inRegister.valid = false
	}
	d.waitAs(writerRunning, work)
	d.dispatch()
}

// suspend pauses the writer, unless it has been paused enough or would end first.
func (d *die) suspend() {
	m := d.media
	allowed := m.features.ProgramSuspends
	if d.writer.Kind == Erase {
		allowed = m.features.EraseSuspends
	}
	if left := d.ends.Sub(m.queue.Now()); d.writer.suspends < allowed && left > m.timing.Suspend {
		d.writer.suspends++
		d.left = left
		d.waitAs(writerPausing, m.timing.Suspend)
	}
}

func (d *die) waitAs(state writerState, t time.Duration) {
	d.state, d.ends = state, d.media.queue.Now().Add(t)
	d.media.queue.At(d.ends, d)
}

// Fire ends the writer's run or its pausing. A suspension leaves the event of
// the interrupted run on the queue, and that one finds nothing due.
func (d *die) Fire() {
	if d.media.queue.Now() != d.ends {
		return
	}
	switch d.state {
	case writerPausing:
		d.state = writerSuspended
		d.dispatch()
	case writerRunning:
		done := d.writer.Done
		d.writer, d.state = nil, noWriter
		d.dispatch()
		done.Fire()
	}
}
