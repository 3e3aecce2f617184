package manage

import (
	"context"
	"fmt"
	"os"
	"slices"

	"flashemu/device"
	"flashemu/internal/base/blockdev"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
)

// A fileSystem is the mounted one that a pass works on.
type fileSystem struct {
	// root is its top folder, and device its partition or else the whole drive.
	root   *os.File
	device blockdev.Device
	// Range is the bytes of the drive that it spans. That may be less than the device.
	control.Range
	// neighbours are the other parts of the drive that something may write to.
	neighbours []control.Range
	// limit is the mapping units that it spans, and other is the flash that the rest
	// of the drive takes.
	limit, other int64
}

// locate finds where fs lies on the drive, and what lies beside it.
func (m *manager) locate(fs *fileSystem, kind string) (err error) {
	device := rangeOf(fs.device)
	fs.Offset = device.Offset
	if fs.Length, err = fs.readSize(kind, device.Length); err != nil {
		return err
	}
	if room := min(device.Length, m.stat.SizeBytes-fs.Offset); fs.Length > room {
		return fmt.Errorf("%s has %s, and only %s of that is on this drive; manage needs a file system that lies wholly on it",
			fs.root.Name(), units.ExactSize(fs.Length), units.ExactSize(max(0, room)))
	}
	if fs.Length == m.stat.SizeBytes {
		return nil
	}
	for _, use := range m.device.Claims() {
		if d, err := blockdev.Find(use.Device); err == nil && (d.Path != fs.device.Path || use.Kind != blockdev.Mounted) {
			fs.neighbours = append(fs.neighbours, rangeOf(d))
		}
	}
	return nil
}

func rangeOf(d blockdev.Device) control.Range {
	size, _ := d.Size() // One that has gone takes no room.
	return control.Range{Offset: d.Start(), Length: size}
}

// weigh sets fs.limit and fs.other.
func (m *manager) weigh(ctx context.Context, fs *fileSystem) error {
	unit := m.mappingUnit()
	all, err := m.footprint(ctx, fs, unit, false)
	fs.limit = m.widen(fs.Range, unit).Length
	fs.other = max(0, all-fs.limit)
	return err
}

// footprint adds up the mapping units, or the volume's segments, that fs and its
// neighbours span, and those outside them that hold data.
func (m *manager) footprint(ctx context.Context, fs *fileSystem, unit int64, segments bool) (int64, error) {
	var spanned []control.Range
	for _, r := range append(slices.Clone(fs.neighbours), fs.Range) {
		spanned = append(spanned, m.widen(r, unit))
	}
	outside := subtract(control.Range{Length: m.stat.SizeBytes}, merge(spanned))
	if len(outside) == 0 {
		return m.stat.SizeBytes, nil
	}
	held, err := control.InUse.Ask(ctx, m.server, control.InUseArgs{Ranges: outside, Segments: segments})
	if control.IsUnknownVerb(err) { // An older server does not tell where its data lies.
		if held, err = total(outside), nil; !segments {
			held = min(held, m.stat.Variant.InUseBytes)
		}
	}
	return m.stat.SizeBytes - total(outside) + held, err
}

// widen gives the aligned units of the drive that r touches.
func (m *manager) widen(r control.Range, unit int64) control.Range {
	size := m.stat.SizeBytes
	start := min(r.Offset/unit*unit, size)
	return control.Range{Offset: start, Length: min(roundUp(end(r), unit), size) - start}
}

// mappingUnit is the least that a trim frees. For an older server, which does not
// tell it, it is a multiple of that: the figures in its stat are all whole units.
func (m *manager) mappingUnit() int64 {
	v := m.stat.Variant
	if v.MappingUnitBytes > 0 {
		return v.MappingUnitBytes
	}
	bits := units.MiB // No page is larger.
	for _, bytes := range []int64{m.stat.CapacityBytes, m.stat.MappedBytes, v.NextCapacityBytes, v.WriteLimitBytes, v.InUseBytes} {
		if bytes != m.stat.SizeBytes {
			bits |= bytes
		}
	}
	return max(bits&-bits, device.SectorSize)
}
