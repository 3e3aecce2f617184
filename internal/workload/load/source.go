// Package load describes what a drive is asked to do. A [Spec] holds the LOAD
// flags, in fio's words, and opens a [Source], which gives one [Access] after
// another from a seeded generator or from a trace. A fio job file gives a [Clone]
// for each of its jobs instead, and each of those a [Stream].
package load

import (
	"io"
	"time"

	"flashemu/device"
)

// An Access is a request, or one piece of a trace's request that folding has
// split. It is whole sectors and lies within the footprint.
type Access struct {
	Op  device.Op
	FUA bool
	// More says that the next Access is another piece of the same request.
	More bool

	Offset, Length int64
	// Bytes is the size of the request as given, before any splitting or
	// alignment. Only a request's last piece has it, so a sum counts it once.
	Bytes int64
	// At is when a trace issues the request, from its first. It never runs
	// backwards, and is 0 in a synthetic load.
	At time.Duration
}

// A Source gives the accesses of a load, in order.
type Source interface {
	// Read fills the start of batch, without allocating for each access. It
	// returns a count above 0 or an error, never both. The error is io.EOF
	// once the load has ended.
	Read(batch []Access) (int, error)
	// Warnings says how what has been read so far was changed to fit.
	Warnings() []string
	io.Closer
}
