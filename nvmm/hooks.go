package nvmm

import (
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
)

type hooks = private.Hooks[volumeHooks, constructors]

// constructors make and open the volumes that keep a page table in an image.
type constructors struct{}

func (constructors) Create(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	return create(queue, drive, c, opts)
}

func (constructors) Open(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	return reopen(queue, drive, c, opts)
}

func (constructors) TableSize(c Config) int64 { return c.tableSize() }

func (constructors) SumsSize(c Config) int64 { return c.sumsAt(c.DriveSize()) }

// DRAM gives the memory that a volume is measured against: one of the same size
// that is all DRAM. It takes requests of any alignment and keeps no contents.
func (constructors) DRAM(queue *device.Queue, c Config) device.Device {
	return &dram{queue, c.Size, newBus(c)}
}

// volumeHooks are the calls that serving and simulating a volume need.
type volumeHooks struct{ volume *Volume }

func (h volumeHooks) CheckToken(token Token) error { return h.volume.checkToken(token) }

// Locate gives the drive's address of offset, and how many bytes from there, up to
// limit, lie in a row.
func (h volumeHooks) Locate(offset, limit int64) (address, length int64) {
	return h.volume.locate(offset, limit)
}

// Unwritten reports whether the segment at offset has changes that the drive has yet to
// acknowledge, and gives how many bytes, up to limit, are left of that segment.
func (h volumeHooks) Unwritten(offset, limit int64) (length int64, unwritten bool) {
	v, all := h.volume, &h.volume.transfers
	s := segment(offset >> v.shift)
	length = min(limit, int64(s+1)<<v.shift-offset)
	if id := v.cache.find(s); id != 0 && v.cache.lines[id].dirtied != 0 {
		return length, true
	}
	address := v.address(v.table.slotOf(s))
	for t, left := all.sentinel.newer, all.writes; left > 0; t, left = t.newer, left-1 {
		if t.Offset == address {
			return length, true
		}
	}
	return length, false
}

// SetFaultTime adds d to a request for each segment that it misses. The volume then
// stands for paging, where software serves each miss.
func (h volumeHooks) SetFaultTime(d time.Duration) { h.volume.faultTime = d }
