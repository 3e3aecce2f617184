package wal

import (
	"fmt"

	"flashemu/device"
)

var errDropped = fmt.Errorf("%w: the file is out of use", device.ErrIO)

// A View is a target as the log's changes leave it.
type View struct {
	log     *Log
	target  int64
	file    File
	dropped bool
}

// Attach makes a file the target with that number, and gives its view. A checkpoint
// discards the changes of targets that have no file.
func (l *Log) Attach(target int64, file File) *View {
	l.views[target] = &View{log: l, target: target, file: file}
	return l.views[target]
}

// Drop has the checkpoints that begin from now on leave a target alone, and makes
// reads of its view fail.
func (l *Log) Drop(target int64) {
	if v := l.views[target]; v != nil {
		v.dropped = true
		delete(l.views, target)
	}
}

func (v *View) find(offset, limit int64) (length, at int64) {
	if length, at = v.log.active.find(v.target, offset, limit); at == unchanged {
		return v.log.sealed.find(v.target, offset, length)
	}
	return length, at
}

// InFile reports whether the target's own file has all of a range as it stands.
func (v *View) InFile(offset, length int64) bool {
	n, at := v.find(offset, length)
	return !v.dropped && at == unchanged && n == length
}

func (v *View) Read(p []byte, offset int64) (err error) {
	if v.dropped {
		return errDropped
	}
	for len(p) > 0 && err == nil {
		n, at := v.find(offset, int64(len(p)))
		switch at {
		case unchanged:
			err = v.file.Read(p[:n], offset)
		case zeros:
			clear(p[:n])
		default:
			err = v.log.file.Read(p[:n], at)
		}
		p, offset = p[n:], offset+n
	}
	return err
}

// Write is an Append.
func (v *View) Write(p []byte, offset int64) error {
	return v.log.Append(Change{v.target, offset, int64(len(p)), p})
}

// Zero is an Append.
func (v *View) Zero(offset, length int64) error {
	return v.log.Append(Change{v.target, offset, length, nil})
}

// Extent joins the target's holes and the ranges that the log zeroes.
func (v *View) Extent(offset, limit int64) (length int64, hole bool) {
	const farthest = 1 << 30 // bounds the time that one call takes
	for limit = min(limit, farthest); length < limit; {
		n, at := v.find(offset+length, limit-length)
		if hole = at == zeros; at == unchanged {
			n, hole = v.file.Extent(offset+length, n)
		}
		if !hole && length == 0 {
			return n, false
		} else if !hole {
			break
		}
		length += n
	}
	return length, true
}
