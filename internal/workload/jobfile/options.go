package jobfile

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// maxDepth is the most commands that an NVMe queue holds.
const maxDepth = 1 << 16

// A draft is a job whose options are being read. It keeps those that mean nothing
// until all are known.
type draft struct {
	Job
	// given has the last setting of each option, by its main name.
	given map[string]setting

	kbBase                      int64
	rename, engine, waitFor     string
	filename, directory, format string
	files                       int64
	blockSize, rateIOPS         [Directions]int64
	depth, lowWater, reap       int64

	direct, noRandomMap, seeded bool
	stonewall, newGroup         bool
	endFsync, closeFsync        bool
	readBack                    bool
	endSyncfs, sync             bool
}

func defaults() draft {
	d := draft{given: map[string]setting{}, kbBase: 1024, engine: "psync", files: 1, depth: 1, reap: 1, readBack: true, blockSize: [...]int64{4096, 4096, 4096}}
	d.RW, d.Does[Read], d.ReadMix, d.Run, d.Dist.Kind = "read", true, 50, 1, Uniform
	d.NumJobs, d.Loops, d.ThinkBlocks, d.SameLoops = 1, 1, 1, true
	for dir := range d.Sides {
		d.Sides[dir].RandomPercent = 100
	}
	return d
}

// aliases gives the main name of options that have two.
var aliases = map[string]string{
	"readwrite": "rw", "blocksize": "bs", "blocksize_range": "bsrange", "ba": "blockalign", "blocksize_unaligned": "bs_unaligned",
	"io_limit": "io_size", "fileoffset": "offset", "timeout": "runtime", "wait_for_previous": "stonewall", "nr_files": "nrfiles",
	"iodepth_batch_complete": "iodepth_batch_complete_min", "ratemin": "rate_min", "ss": "steadystate", "data_placement": "dataplacement",
}

// An option reads its value into a draft.
type option func(d *draft, value string) error

// switches are the options that are on or off, and may stand bare.
var switches = map[string]func(*draft) *bool{
	"direct":          func(d *draft) *bool { return &d.direct },
	"time_based":      func(d *draft) *bool { return &d.TimeBased },
	"stonewall":       func(d *draft) *bool { return &d.stonewall },
	"new_group":       func(d *draft) *bool { return &d.newGroup },
	"group_reporting": func(d *draft) *bool { return &d.Grouped },
	"exitall":         func(d *draft) *bool { return &d.ExitAll },
	"norandommap":     func(d *draft) *bool { return &d.noRandomMap },
	"randrepeat":      func(d *draft) *bool { return &d.SameLoops },
	"end_fsync":       func(d *draft) *bool { return &d.endFsync },
	"end_syncfs":      func(d *draft) *bool { return &d.endSyncfs },
	"fsync_on_close":  func(d *draft) *bool { return &d.closeFsync },
	"do_verify":       func(d *draft) *bool { return &d.readBack },
	"writefua":        func(d *draft) *bool { return &d.FUA },
}

// options are the other options that are modelled.
var options = map[string]option{
	"name":            text(func(d *draft) *string { return &d.rename }),
	"wait_for":        text(func(d *draft) *string { return &d.waitFor }),
	"filename":        text(func(d *draft) *string { return &d.filename }),
	"filename_format": text(func(d *draft) *string { return &d.format }),
	"directory":       text(func(d *draft) *string { return &d.directory }),
	"ioengine":        func(d *draft, v string) error { d.engine = strings.ToLower(v); return nil },
	"kb_base":         choice(func(d *draft, word string) { d.kbBase = map[string]int64{"1000": 1000, "1024": 1024}[word] }, "1000", "1024"),
	"buffered":        choice(func(d *draft, word string) { d.direct = word == "0" }, "0", "1"),
	"sync":            choice(func(d *draft, word string) { d.sync = !isOff(word) }, "0", "1", "none", "sync", "dsync"),
	"rate_process":    choice(func(d *draft, word string) { d.Poisson = word == "poisson" }, "linear", "poisson"),
	"random_generator": choice(func(d *draft, word string) { d.SameMaps = word == "lfsr" },
		"tausworthe", "tausworthe64", "lfsr"),

	"rw":                  (*draft).setPattern,
	"random_distribution": (*draft).setDistribution,
	"rwmixread":           func(d *draft, v string) (err error) { d.ReadMix, err = d.percent(v); return err },
	"rwmixwrite":          func(d *draft, v string) error { n, err := d.percent(v); d.ReadMix = 100 - n; return err },
	"numjobs":             func(d *draft, v string) error { n, err := d.numberIn(v, 1, MaxJobs); d.NumJobs = int(n); return err },
	"randseed":            func(d *draft, v string) error { n, err := d.number(v); d.Seed, d.seeded = uint64(n), true; return err },

	"iodepth":                    count(func(d *draft) *int64 { return &d.depth }, 1, maxDepth),
	"iodepth_low":                count(func(d *draft) *int64 { return &d.lowWater }, 0, maxDepth),
	"iodepth_batch_complete_min": count(func(d *draft) *int64 { return &d.reap }, 0, maxDepth),
	"loops":                      count(func(d *draft) *int64 { return &d.Loops }, 0, math.MaxInt32),
	"number_ios":                 count(func(d *draft) *int64 { return &d.NumberIOs }, 0, maxNumber),
	"fsync":                      count(func(d *draft) *int64 { return &d.Fsync }, 0, maxNumber),
	"fdatasync":                  count(func(d *draft) *int64 { return &d.Fdatasync }, 0, maxNumber),
	"thinktime_blocks":           count(func(d *draft) *int64 { return &d.ThinkBlocks }, 0, maxNumber),
	"offset_align":               count(func(d *draft) *int64 { return &d.OffsetAlign }, 0, maxNumber),
	"nrfiles":                    count(func(d *draft) *int64 { return &d.files }, 0, math.MaxInt32),

	"offset":           sized(func(d *draft) *Amount { return &d.Offset }, 100),
	"offset_increment": sized(func(d *draft) *Amount { return &d.Increment }, 100),
	"size":             sized(func(d *draft) *Amount { return &d.Size }, 100),
	"io_size":          sized(func(d *draft) *Amount { return &d.IOSize }, 10000),
	"filesize": func(d *draft, v string) error {
		low, high, err := span(v, d.number)
		d.FileSize = (low + high) / 2
		return err
	},

	"runtime":   timed(func(d *draft) *time.Duration { return &d.Runtime }, time.Second),
	"ramp_time": timed(func(d *draft) *time.Duration { return &d.Ramp }, time.Second),
	"thinktime": timed(func(d *draft) *time.Duration { return &d.Think }, time.Microsecond),
	"startdelay": func(d *draft, v string) (err error) {
		d.Delay, d.LongestDelay, err = span(v, func(s string) (time.Duration, error) { return duration(s, time.Second) })
		return err
	},

	"bs":                byDirection(func(d *draft, dir Direction) *int64 { return &d.blockSize[dir] }, 1, maxBlock),
	"blockalign":        byDirection(func(d *draft, dir Direction) *int64 { return &d.Sides[dir].Align }, 1, maxBlock),
	"percentage_random": byDirection(func(d *draft, dir Direction) *int64 { return &d.Sides[dir].RandomPercent }, 0, 100),
	"rate":              byDirection(func(d *draft, dir Direction) *int64 { return &d.Sides[dir].Rate }, 0, maxNumber),
	"rate_iops":         byDirection(func(d *draft, dir Direction) *int64 { return &d.rateIOPS[dir] }, 0, 1<<30),
	"bsrange": func(d *draft, v string) error {
		return eachDirection(strings.ReplaceAll(v, "/", ","), func(dir Direction, item string) (err error) {
			s := &d.Sides[dir]
			s.Min, s.Max, err = span(item, func(s string) (int64, error) { return d.numberIn(s, 1, maxBlock) })
			s.Split = nil
			return err
		})
	},
	"bssplit": func(d *draft, v string) error {
		return eachDirection(v, func(dir Direction, item string) (err error) {
			s := &d.Sides[dir]
			s.Split, err = d.split(item)
			s.Min, s.Max = maxBlock, 0
			for _, share := range s.Split {
				s.Min, s.Max = min(s.Min, share.Bytes), max(s.Max, share.Bytes)
			}
			return err
		})
	},
}

func text(field func(*draft) *string) option {
	return func(d *draft, v string) error { *field(d) = v; return nil }
}

func choice(set func(*draft, string), words ...string) option {
	return func(d *draft, v string) error {
		word, err := units.ParseChoice(v, words...)
		set(d, word)
		return err
	}
}

func count(field func(*draft) *int64, low, high int64) option {
	return func(d *draft, v string) (err error) { *field(d), err = d.numberIn(v, low, high); return err }
}

func sized(field func(*draft) *Amount, mostPercent int64) option {
	return func(d *draft, v string) (err error) { *field(d), err = d.amount(v, mostPercent); return err }
}

func timed(field func(*draft) *time.Duration, bare time.Duration) option {
	return func(d *draft, v string) (err error) { *field(d), err = duration(v, bare); return err }
}

func byDirection(field func(*draft, Direction) *int64, low, high int64) option {
	return func(d *draft, v string) error {
		return eachDirection(strings.ReplaceAll(v, ":", ","), func(dir Direction, item string) (err error) {
			*field(d, dir), err = d.numberIn(item, low, high)
			return err
		})
	}
}

func (d *draft) setPattern(value string) error {
	name, modifier, modified := strings.Cut(value, ":")
	rw, err := units.ParseChoice(name, "read", "write", "trim", "rw", "readwrite", "trimwrite",
		"randread", "randwrite", "randtrim", "randrw", "randtrimwrite")
	if err != nil {
		return err
	}
	d.RW, d.Run, d.Skip = strings.Replace(rw, "readwrite", "rw", 1), 1, 0
	rw, d.Random = strings.CutPrefix(d.RW, "rand")
	d.Does = [...]bool{Read: rw == "read" || rw == "rw", Write: strings.HasSuffix(rw, "write") || rw == "rw", Trim: strings.HasPrefix(rw, "trim")}
	switch {
	case !modified:
	case d.Random:
		d.Run, err = d.numberIn(modifier, 1, maxNumber)
	case strings.HasPrefix(modifier, "-"):
		err = errors.New("going backwards is not modelled; leave out the part after the colon")
	default:
		d.Skip, err = d.number(modifier)
	}
	return err
}

// apply reads a section's settings in order, but kb_base first, as fio does.
func (d *draft) apply(settings []setting) error {
	for _, first := range []bool{true, false} {
		for _, s := range settings {
			if first != (s.key == "kb_base") {
				continue
			}
			err := d.set(s)
			if err != nil && s.unset != "" {
				return fmt.Errorf("%v: %.60s is not set; set it in the environment", s, s.unset)
			} else if err != nil {
				return fmt.Errorf("%v: %w", s, err)
			}
		}
	}
	return nil
}

func (d *draft) set(s setting) error {
	key := cmp.Or(aliases[s.key], s.key)
	switch field, read := switches[key], options[key]; {
	case field != nil:
		if *field(d) = s.bare || s.value == "1"; !*field(d) && s.value != "0" {
			return errors.New("use 0 or 1")
		}
	case read == nil && isHarmless(key):
		return nil
	case read == nil:
		if _, known := unmodelled[key]; !known {
			return unknown(key)
		}
	case s.unset != "" && (key == "filename" || key == "directory"): // No file is opened, so any name will do.
		_ = read(d, s.unset+s.value)
	case s.value == "":
		return errors.New("the option needs a value")
	default:
		if err := read(d, s.value); err != nil {
			return err
		}
	}
	d.given[key] = s
	return nil
}

func unknown(key string) error {
	names := slices.Concat(slices.Collect(maps.Keys(options)), slices.Collect(maps.Keys(switches)),
		slices.Collect(maps.Keys(aliases)), slices.Collect(maps.Keys(unmodelled)), harmless)
	slices.Sort(names)
	if near, ok := usage.Nearest(key, names); ok {
		return fmt.Errorf("no such option of fio's is known; did you mean %s?", near)
	}
	return errors.New("no such option of fio's is known; mend the line, or put # before it")
}
