package nvmm

import (
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// door leads the rest of this module to a volume's inside.
type door = private.Door[inside]

// inside is what keeping a volume in an image, and comparing it with other
// memories, takes. The methods with no named receiver need no volume, and work on
// the inside of a zero one.
type inside struct{ volume *Volume }

func (inside) Create(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	return create(queue, drive, c, opts)
}

func (inside) Open(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	return reopen(queue, drive, c, opts)
}

func (inside) TableSize(c Config) int64 { return c.tableSize() }

// DRAM gives the memory that a volume is measured against: one of the same size
// that is all DRAM. It takes requests of any alignment and keeps no contents.
func (inside) DRAM(queue *device.Queue, c Config) device.Device {
	return &dram{queue, c.Size, newBus(c)}
}

func (in inside) CheckToken(token Token) error { return in.volume.checkToken(token) }

// SetFaultTime adds d to a request for each segment that it misses. The volume then
// stands for paging, where software serves each miss.
func (in inside) SetFaultTime(d time.Duration) { in.volume.faultTime = d }
