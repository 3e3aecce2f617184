package flash

import "time"

// A read, from top to bottom: it waits for its lane, sends its command, senses,
// waits for the channel, transfers, and does so again for each retry.

func (d *die) queueRead(op *Op) {
	op.lane.reads.push(op)
	if op.Urgent {
		d.urgent++
	}
	d.dispatch()
}

func (d *die) startRead(op *Op) {
	op.lane.busy = true
	d.busyLanes++
	if op.Urgent {
		d.urgent--
	}
	if op.stage == announcing {
		op.stage = sensing
		d.media.queue.After(d.senseTime(op), (*step)(op))
		return
	}
	d.sense(op)
}

func (d *die) sense(op *Op) {
	d.commands.request(op, sensing, d.media.timing.Command, d.senseTime(op))
}

// senseTime is how long op's page takes to reach the register. A page that needs
// retries is sensed anew each time.
func (d *die) senseTime(op *Op) time.Duration {
	if d.media.features.PageReuse {
		last := op.lane.inRegister
		op.lane.inRegister = page{op.Plane, op.Row, op.Retries == 0}
		if last.valid && last == op.lane.inRegister {
			return 0
		}
	}
	return d.slowed(op.timeFor(d.media.timing.Read))
}

func (d *die) sensed(op *Op) {
	l := op.lane
	viaCache := d.media.features.Overlap && op.Retries == 0
	if viaCache && l.cacheBusy {
		l.awaitsCache = op
		return
	}
	d.data.request(op, transferring, d.media.transferTime(op.Bytes), 0)
	if viaCache {
		l.cacheBusy = true
		d.release(l)
	}
}

func (d *die) transferred(op *Op) {
	switch l := op.lane; {
	case op.Retries > 0:
		op.Retries--
		d.sense(op)
		return
	case !d.media.features.Overlap:
		d.release(l)
	default:
		next := l.awaitsCache
		if l.cacheBusy, l.awaitsCache = false, nil; next != nil {
			d.sensed(next)
		}
	}
	if op.Decode > 0 {
		op.stage = decoding
		d.media.queue.After(op.Decode, (*step)(op))
		return
	}
	op.Done.Fire()
}

func (d *die) release(l *lane) {
	l.busy = false
	d.busyLanes--
	d.dispatch()
}
