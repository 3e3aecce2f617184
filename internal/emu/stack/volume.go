package stack

import (
	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

// Exported is the device to serve: Top, or the elastic volume on it from the moment
// that there is one. Loads with no contents address Top in any case.
func (s *Stack) Exported() device.Device {
	if s.memory != nil {
		return s.memory.Volume
	}
	if s.array != nil || !s.Drives[0].Profile.Variant() {
		return s.Top
	}
	return exported{s}
}

type exported struct{ stack *Stack }

func (e exported) Size() int64 {
	if v := e.stack.volume; v != nil {
		return v.Size()
	}
	return e.stack.Top.Size()
}

func (e exported) Submit(r *device.Request) {
	if v := e.stack.volume; v != nil {
		v.Submit(r)
	} else {
		e.stack.Top.Submit(r)
	}
}

// Extent implements device.Sparse.
func (e exported) Extent(offset, limit int64) (length int64, hole bool) {
	if v := e.stack.volume; v != nil {
		return v.Extent(offset, limit)
	}
	return e.stack.Drives[0].Extent(offset, limit)
}

func (s *Stack) openDrive() (err error) {
	if err = s.only(s.Image.OpenDrive(".", s.Queue)); err == nil {
		s.volume, err = s.Drives[0].OpenVolume(s.Queue)
	}
	if err == nil {
		err = s.openMemory()
	}
	return err
}

// Elastic reports whether hosts see an elastic volume.
func (s *Stack) Elastic() bool { return s.volume != nil }

// CheckVariant refuses anything but one capacity-variant drive.
func (s *Stack) CheckVariant() error {
	if s.array != nil || !s.Drives[0].Profile.Variant() {
		return usage.Errorf("only a drive whose capacity falls can be managed; make one with --set ftl.capacity=variant")
	}
	return nil
}

// MakeElastic puts an elastic volume on the drive, unless it has one. Hosts notice
// nothing. No shrink may be under way. It may call done before it returns.
func (s *Stack) MakeElastic(done func(error)) {
	err := s.CheckVariant()
	if err != nil || s.volume != nil {
		done(err)
		return
	}
	v, err := s.Drives[0].NewVolume(s.Queue)
	if err != nil {
		blame(done)(err)
		return
	}
	s.volume = v
	v.Shrink(v.Size(), done) // This moves nothing, and saves the map.
}

// Discard trims a range that the host will not write again.
func (s *Stack) Discard(r control.Range, done func(error)) {
	if done = blame(done); s.volume != nil {
		s.volume.Release(r.Offset, r.Length, done)
		return
	}
	s.Top.Submit(&device.Request{Op: device.Trim, Offset: r.Offset, Length: r.Length, Done: func(r *device.Request) { done(r.Err) }})
}

func (s *Stack) addVolume(stat result.Stat) result.Stat {
	if v := s.volume; v != nil {
		segment, placed := v.Segments()
		stat.Volume = &result.Volume{DriveBytes: stat.SizeBytes, SegmentBytes: segment, PlacedBytes: segment * int64(placed)}
		stat.SizeBytes = v.Size()
	}
	return stat
}
