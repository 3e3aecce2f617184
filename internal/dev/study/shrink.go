package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/internal/report/chart"
)

func init() {
	register(study{"shrink", "the cost of the three ways to shrink (Jiao, figure 33a)", shrinkStudy})
}

const (
	// fsSegment is F2FS's. The study's file system is only a list of which are live.
	fsSegment = 2 * units.MiB
	// shrinkDepth is how many segments are trimmed or copied at once. It is assumed.
	shrinkDepth = 8
)

// A shrinking is a file system that is about to lose its last quarter.
type shrinking struct {
	queue *device.Queue
	drive *ftl.Drive
	// size is the new size. live lists the segments in use past it. free lists as many
	// unused ones before it, and then all those past it. Both hold byte offsets.
	size       int64
	live, free []int64
	err        error
}

func shrinkStudy(ctx context.Context, r *report) error {
	by := units.GiB
	if r.quick {
		by = 64 * units.MiB
	}
	ways := []struct {
		name   string
		shrink func(*shrinking)
		// paper is the milliseconds that section 5.3.1 gives for 1 GiB of an aged file system.
		paper string
	}{{"reserve", (*shrinking).reserve, "4"}, {"relocate", (*shrinking).relocate, "4,500"}, {"remap", (*shrinking).remap, "317"}}
	bars := chart.Bars{Title: "Time to shrink by " + units.Size(by), Value: chart.Axis{Label: "milliseconds of the drive's time"}}
	for _, way := range ways {
		bars.Categories = append(bars.Categories, way.name)
	}
	var rows [][]string
	for _, age := range []struct {
		name string
		live float64
	}{{"young", 0.05}, {"aged", 0.5}} {
		series := chart.BarSeries{Name: age.name}
		for _, way := range ways {
			s, err := newShrinking(ctx, by, age.live, r.seed)
			if err != nil {
				return err
			}
			before, began := s.drive.Stats(), s.queue.Now()
			if way.shrink(s); s.err != nil {
				return fmt.Errorf("%s: %w", way.name, s.err)
			}
			took, after := float64(s.queue.Now().Sub(began))/float64(time.Millisecond), s.drive.Stats()
			paper := ""
			if age.name == "aged" && !r.quick {
				paper = way.paper
			}
			series.Values = append(series.Values, took)
			rows = append(rows, []string{age.name, way.name, fmt.Sprintf("%.4g", took), paper,
				units.Size(programmed(after) - programmed(before)), units.Size(after.RemappedBytes - before.RemappedBytes)})
		}
		bars.Series = append(bars.Series, series)
	}
	r.heading("The three ways to shrink")
	r.text("An idle `tlc` drive of %s gives up %s. Of that space, 5%% is in use in the young file system and half in the aged one, "+
		"in segments of %s. The times are the drive's alone: the file system's own work is not simulated, and a trim takes none.", units.Size(4*by), units.Size(by), units.Size(fsSegment))
	r.table([]string{"File system", "Way", "Time (ms)", "Paper (ms)", "Flash written", "Remapped"}, rows)
	r.plot("time", bars)
	return nil
}

func programmed(s ftl.Stats) int64 {
	b := s.FlashBytes
	return b.Host + b.GC + b.Levelling + b.Refresh + b.Metadata
}

// newShrinking fills a drive of four times by, and trims the segments that are free.
func newShrinking(ctx context.Context, by int64, live float64, seed uint64) (*shrinking, error) {
	p, err := profile.Load(profile.Choice{Size: 4 * by, Set: []string{"ftl.capacity=variant"}})
	if err != nil {
		return nil, err
	}
	s := &shrinking{queue: new(device.Queue), size: 3 * by}
	p.Drive.Seed = seed
	if s.drive, err = ftl.New(s.queue, p.Drive, nil); err == nil {
		err = s.drive.Fill(ctx)
	}
	if err != nil {
		return nil, err
	}
	random := rand.New(rand.NewPCG(seed, 0))
	// split gives the live and the free segments of a range, each in order.
	split := func(offset, length int64) (used, free []int64) {
		var all []int64
		for _, i := range random.Perm(int(length / fsSegment)) {
			all = append(all, offset+int64(i)*fsSegment)
		}
		n := int(live*float64(len(all)) + 0.5)
		return slices.Sorted(slices.Values(all[:n])), slices.Sorted(slices.Values(all[n:]))
	}
	_, low := split(0, s.size)
	var high []int64
	s.live, high = split(s.size, by)
	s.free = slices.Concat(low, high)
	s.reserve()
	s.free = slices.Concat(low[:len(s.live)], high)
	return s, s.err
}

func (s *shrinking) note(err error) {
	if s.err == nil {
		s.err = err
	}
}

func (s *shrinking) submit(op device.Op, offset, length int64, then func()) {
	s.drive.Submit(&device.Request{Op: op, Offset: offset, Length: length, Done: func(r *device.Request) { s.note(r.Err); then() }})
}

// each does n things, shrinkDepth at a time, and waits until the drive is idle.
func (s *shrinking) each(n int, do func(i int, done func())) {
	started := 0
	var next func()
	next = func() {
		if started++; started <= n {
			do(started-1, next)
		}
	}
	for range shrinkDepth {
		next()
	}
	s.queue.Run()
}

func (s *shrinking) reserve() {
	s.each(len(s.free), func(i int, done func()) { s.submit(device.Trim, s.free[i], fsSegment, done) })
}

func (s *shrinking) relocate() {
	s.each(len(s.live), func(i int, done func()) {
		s.submit(device.Read, s.live[i], fsSegment, func() { s.submit(device.Write, s.free[i], fsSegment, done) })
	})
	s.submit(device.Flush, 0, 0, func() {
		s.submit(device.Trim, s.size, s.drive.Size()-s.size, func() { s.drive.Shrink(s.size, s.note) })
	})
	s.queue.Run()
}

func (s *shrinking) remap() {
	volume, err := cvss.NewVolume(s.queue, s.drive, nil, func(_ []byte, done func(error)) { done(nil) })
	if s.note(err); err != nil {
		return
	}
	for _, offset := range s.free {
		volume.Release(offset, fsSegment, s.note)
	}
	volume.Shrink(s.size, s.note)
	s.queue.Run()
}
