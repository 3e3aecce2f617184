package jobfile

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"flashemu/device"
	"flashemu/internal/base/units"
)

// finish works out what depends on several options, as fio's fixup_options does.
func (d *draft) finish() error {
	if s, given := d.given["read_iolog"]; given {
		return fmt.Errorf("%v replays a log; give the log to --trace instead", s)
	}
	d.RandomMap = d.Random && d.Dist.Kind == Uniform && (!d.noRandomMap || d.SameMaps)
	for dir := range Directions {
		if err := d.finishSide(dir); err != nil {
			return fmt.Errorf("%s: job %q: %w", d.Where, d.Name, err)
		}
	}
	synchronous := slices.Contains(synchronousEngines, d.engine)
	if d.Depth, d.Loops = int(d.depth), max(d.Loops, 1); synchronous {
		d.Depth = 1
	}
	// fio seeds its uniform offsets afresh for each loop. With a synchronous engine,
	// it sees where a loop ends only by the random map.
	d.SameLoops = d.SameLoops && !d.seeded && (d.RandomMap || !synchronous && (d.Dist.Kind == Uniform || d.Dist.Kind == Zoned))
	// fio reaps a batch from a full queue, and more until it is down to iodepth_low.
	low := int(cmp.Or(d.lowWater, d.depth))
	for d.Refill = d.Depth; d.Refill == d.Depth || d.Refill > low; {
		d.Refill = max(d.Refill-int(max(d.reap, 1)), 0)
	}
	d.BlockingTrims = slices.Contains(blockingTrimEngines, d.engine)
	if d.Does[Write] {
		d.EndFlush = d.endFsync || d.closeFsync || d.endSyncfs
		d.FUA = d.FUA || d.sync && !d.opensNoFile()
	}
	d.locate()
	return nil
}

func (d *draft) finishSide(dir Direction) error {
	s := &d.Sides[dir]
	if s.Max == 0 {
		s.Min, s.Max = d.blockSize[dir], d.blockSize[dir]
	}
	if s.Align == 0 || !d.Random {
		s.Align = s.Min
	}
	d.RandomMap = d.RandomMap && s.Align == s.Min
	if d.rateIOPS[dir] > 0 && s.Rate > 0 {
		return fmt.Errorf("rate and rate_iops exclude each other; leave one out")
	}
	s.Rate += d.rateIOPS[dir] * s.Min
	for _, n := range []int64{s.Min, s.Max, s.Align, d.Skip} {
		if !d.Does[dir] || n%device.SectorSize == 0 {
			continue
		}
		hint := ""
		if n%1000 == 0 && d.kbBase == 1024 {
			hint = "; in fio, 4k is 4096 and 4KiB is 4000"
		}
		return fmt.Errorf("a block or step of %s bytes is not whole sectors; use a multiple of %d%s", units.Count(n), device.SectorSize, hint)
	}
	return nil
}

func (d *draft) opensNoFile() bool { return slices.Contains(filelessEngines, d.engine) }

// names gives the files or devices in filename, between which stand colons.
func (d *draft) names() []string {
	return strings.FieldsFunc(strings.ReplaceAll(d.filename, `\:`, "_"), func(r rune) bool { return r == ':' })
}

func isDevice(name string) bool {
	return strings.HasPrefix(name, "/dev/") && !strings.HasPrefix(name, "/dev/shm/") || strings.HasPrefix(name, `\\.\`)
}

// locate finds whether the job works on a device, or on a file that lies on one.
func (d *draft) locate() {
	d.FileSize = min(d.FileSize, maxNumber/max(d.files, 1)) * max(d.files, 1)
	switch name := path.Join(d.directory, cmp.Or(d.filename, d.format, "$jobname.$jobnum")); {
	case d.opensNoFile() || isDevice(name) || isDevice(d.filename):
	case d.filename == "" && isDevice(d.Name): // fio takes a job's name for its device.
		d.filename = d.Name
	case d.filename == "" && d.directory == "" && d.format == "":
		d.Unnamed = true
	default:
		d.File = strings.Replace(name, "$jobname", d.Name, 1)
	}
}

// check warns of everything by which fio would give the drive another load.
func (b *builder) check(d *draft) {
	engine := fmt.Sprintf("ioengine=%.60s", d.engine)
	if _, given := d.given["ioengine"]; !given {
		engine = "fio's default ioengine, psync,"
	}
	if d.Depth < int(d.depth) {
		b.warn("%v has no effect, here or in fio, as %s has one request in flight; set ioengine=libaio or io_uring", d.given["iodepth"], engine)
	}
	switch {
	case slices.Contains(foreignEngines, d.engine):
		b.warn("%v is not modelled; the requests went to the drive as plain reads and writes", d.given["ioengine"])
	case !d.direct && !d.opensNoFile():
		b.warn("the page cache is not modelled, so jobs without direct=1 ran as if they had it")
	}
	if s := d.given["filesize"]; strings.ContainsAny(s.value, "-:") {
		b.warn("%v is a range, which is not modelled; its middle was taken", s)
	}
	if d.files > 1 {
		b.warn("%v is not modelled; the files were taken as one", d.given["nrfiles"])
	} else if d.File != "" && len(d.names()) > 1 {
		b.warn("%v names several files, which is not modelled; they were taken as one", d.given["filename"])
	}
	for _, name := range d.names() {
		if isDevice(name) {
			b.devices[name] = true
		}
	}
	for _, key := range slices.Sorted(maps.Keys(d.given)) {
		if u, is := unmodelled[key]; is && u.matters(d, key) {
			b.warn("%v is not modelled; %s", d.given[key], cmp.Or(u.instead, "the job ran without it"))
		}
	}
}
