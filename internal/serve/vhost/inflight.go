package vhost

import (
	"cmp"
	"slices"

	"flashemu/internal/base/virtio"
)

// An inflightLog is one queue's record of the requests that have been taken and not
// answered. The client keeps its memory, and gives it to the next server, which does
// those again. The ring alone could not tell which they are, as replies come out of
// order. The layout and the order of the steps are the vhost-user specification's,
// under "Inflight I/O tracking". A nil log records nothing.
type inflightLog []byte

const (
	// Offsets in the log's header, and its size.
	logVersion, logDescriptors, logLastBatch, logUsedIndex, logHeader = 8, 10, 12, 14, 16
	// Offsets in a descriptor's entry, and its size.
	entryInFlight, entryNext, entryOrder, entrySize = 0, 6, 8, 16
)

// inflightSize is the bytes of one queue's log, in whole cache lines.
func inflightSize(queueSize uint16) int { return (logHeader + entrySize*int(queueSize) + 63) &^ 63 }

func (l inflightLog) entry(head uint16) []byte { return l[logHeader+entrySize*int(head):][:entrySize] }

func (l inflightLog) taken(head uint16, order uint64) {
	if l != nil {
		virtio.Order.PutUint64(l.entry(head)[entryOrder:], order)
		l.entry(head)[entryInFlight] = 1
	}
}

// answering comes before a reply is published, and answered after.
func (l inflightLog) answering(head uint16) {
	if l != nil {
		copy(l.entry(head)[entryNext:][:2], l[logLastBatch:])
		virtio.Order.PutUint16(l[logLastBatch:], head)
	}
}

func (l inflightLog) answered(replies []*request, usedIndex uint16) {
	if l != nil {
		for _, r := range replies {
			l.entry(r.head)[entryInFlight] = 0
		}
		virtio.Order.PutUint16(l[logUsedIndex:], usedIndex)
	}
}

// unfinished gives the requests that the last server left, oldest first, and the order
// of the next one to be taken.
func (l inflightLog) unfinished(ring *virtio.Ring) (heads []uint16, order uint64) {
	used := ring.UsedIndex()
	if virtio.Order.Uint16(l[logVersion:]) == 0 {
		virtio.Order.PutUint16(l[logDescriptors:], ring.Size)
		virtio.Order.PutUint16(l[logUsedIndex:], used)
		virtio.Order.PutUint16(l[logVersion:], 1)
	}
	// That server may have ended between publishing a batch and noting so.
	head := virtio.Order.Uint16(l[logLastBatch:])
	for n := min(used-virtio.Order.Uint16(l[logUsedIndex:]), ring.Size); n > 0 && head < ring.Size; n-- {
		l.entry(head)[entryInFlight] = 0
		head = virtio.Order.Uint16(l.entry(head)[entryNext:])
	}
	virtio.Order.PutUint16(l[logUsedIndex:], used)
	orders := make([]uint64, ring.Size)
	for head := range ring.Size {
		if entry := l.entry(head); entry[entryInFlight] != 0 {
			orders[head] = virtio.Order.Uint64(entry[entryOrder:])
			heads, order = append(heads, head), max(order, orders[head]+1)
		}
	}
	slices.SortFunc(heads, func(a, b uint16) int { return cmp.Compare(orders[a], orders[b]) })
	return heads, order
}
