package resultfile

import (
	"cmp"
	"math"
	"path"
	"strconv"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/internal/result"
)

// A loadKind is what streams must share to be added up to one Run.
type loadKind struct {
	// size is 0 for requests of several sizes.
	size int64
	// known says whether the output tells the pattern.
	random, known bool
	// sequential is the percentage of random requests that follow the one before.
	sequential float64
}

// kind infers the load from the results where it can, because the options are
// incomplete: a later [global] hides an earlier one, and group_reporting hides all
// jobs but one.
func (s stream) kind() loadKind {
	j := s.job
	k := loadKind{size: s.size(), known: j.rw() != ""}
	// The options are another job's, which says little about requests of another size.
	if j.merged && !j.issues(s.op) && !s.verify {
		shown := map[string]fioSide{opRead: j.Write, opWrite: j.Read}[s.op]
		k.known = k.known && !j.hidesTurns() && shown.IOs > 0 && stream{fioSide: shown, job: j}.size() == k.size
	}
	if sequential := s.sequentialPercent(); k.known && strings.HasPrefix(j.rw(), "rand") && sequential < 100 {
		k.random, k.sequential = true, sequential
	}
	return k
}

// option gives the stream's part of an option that lists values for reads and for writes.
func (s stream) option(name string) string {
	values := strings.Split(strings.ReplaceAll(s.job.option(name), ":", ","), ",")
	if s.op == opWrite && len(values) > 1 {
		return values[1]
	}
	return values[0]
}

func (s stream) sequentialPercent() float64 {
	_, modifier, _ := strings.Cut(s.job.option("rw", "readwrite"), ":")
	run, _ := strconv.ParseUint(modifier, 10, 32) // With none, every request seeks.
	random, err := strconv.ParseUint(s.option("percentage_random"), 10, 32)
	if err != nil {
		random = 100
	}
	return result.SequentialPercent(int64(random), int64(run))
}

// synced reports whether the stream is of writes that fio waited to be durable.
func (s stream) synced() bool {
	j := s.job
	often := func(name string) bool { n := j.number(name, 0); return n > 0 && n <= result.SyncedWrites }
	counted := j.flushes > int64(max(j.threads, 1)) && float64(j.flushes)*result.SyncedWrites >= float64(s.IOs) // Not just end_fsync.
	return s.op == opWrite && (j.on("sync") && j.option("sync") != "none" || j.on("writefua") || often("fsync") || often("fdatasync") || counted)
}

// size is the bytes of each request, or 0 if they differ.
func (s stream) size() int64 {
	if s.Bytes%s.IOs == 0 {
		return s.Bytes / s.IOs
	}
	if s.job.option("bssplit", "bsrange", "blocksize_range") != "" {
		return 0
	}
	// After ramp_time, bytes include the requests then in flight, and total_ios does not.
	mean := float64(s.Bytes) / float64(s.IOs)
	slack := 0.02 + min(s.inFlight()/float64(s.IOs), 0.2)
	candidates := []float64{nearestPower(mean)}
	for _, text := range strings.SplitN(s.job.option("bs", "blocksize"), ",", 3) { // For reads, writes and trims.
		if size, err := units.ParseSize(strings.TrimRight(text, "bB")); err == nil { // To fio, 4kB is 4096.
			candidates = append([]float64{float64(size)}, candidates...)
		}
	}
	if pages := math.Round(mean/4096) * 4096; s.job.Options == nil && math.Abs(mean/pages-1) < 0.002 {
		candidates = append(candidates, pages)
	}
	for _, size := range candidates {
		if mean > 0.98*size && mean < (1+slack)*size {
			return int64(size)
		}
	}
	return 0
}

// run adds up streams of one kind.
func (o *fioOutput) run(p phase) result.Run {
	first := p[0].job
	run := result.Run{
		Kind: KindFio, Version: result.RunVersion,
		Target:  first.target(),
		Seconds: p.spanMS() / 1000,
		Read:    p.side(opRead), Write: p.side(opWrite),
		Scatter: p.scatter(),
		Origin:  result.Origin{Job: first.Name, Verify: p[0].verify},
	}
	if engine := first.engine(); engine != "" {
		run.Origin.Engine = path.Base(engine) // An external one is a path.
	}
	for _, j := range p.jobs() {
		run.Errors += j.Errors
		run.Origin.Jobs += j.threads
	}
	run.Load = p.load(run)
	run.Origin.MeanSize = p[0].kind().size == 0
	o.addWarnings(&run, p)
	if drives := first.drives; len(drives) > 1 {
		shareOut(&run, drives)
	}
	if first.Host != "" {
		run.Target = first.Host + ":" + run.Target
	}
	return run
}

// spanOfTurnsMS is spanMS, but where group_reporting has added up jobs that
// ran in turn, and fio has divided their requests by the time of one.
func (p phase) spanOfTurnsMS() float64 {
	span := p.spanMS()
	for _, s := range p {
		if j := s.job; j.blendsTurns() {
			span = max(span, j.ThreadsMS/float64(max(j.threads, 1)))
		}
	}
	return span
}

// side adds up one op. Rates are over the whole phase, as in fio's own group report: a
// sum of the jobs' rates would count a job that finished early as if it had gone on.
func (p phase) side(op string) result.Side {
	var side result.Side
	var parts []fioSide
	span := p.spanOfTurnsMS()
	for _, s := range p {
		if s.op == op {
			parts = append(parts, s.fioSide)
			side.IOs += s.IOs
			side.Bytes += s.Bytes
			side.IOPS += s.IOPS * s.RuntimeMS / span
			side.BytesPerSecond += float64(s.Bytes) * 1000 / span
		}
	}
	side.Latency = mergeLatency(parts)
	return side
}

func (p phase) load(run result.Run) result.Load {
	first, kind := p[0].job, p[0].kind()
	load := result.Load{
		RW: "rw", BlockSize: cmp.Or(kind.size, BlockSize(run)), Depth: p.depth(InFlight(run)),
		ReadMix: math.Round(100 * ReadShare(run)), Dist: first.option("random_distribution"),
		SequentialPercent: kind.sequential, Synced: p.has(stream.synced),
	}
	switch asked := float64(first.number("rwmixread", 100-first.number("rwmixwrite", 50))); {
	case run.Write.IOs == 0:
		load.RW = opRead
	case run.Read.IOs == 0:
		load.RW = opWrite
	case !first.recorded: // Nearly every mix that people ask for is a multiple of 5.
		if round := 5 * math.Round(load.ReadMix/5); math.Abs(round-load.ReadMix) <= 1 && round > 0 && round < 100 {
			load.ReadMix = round
		}
	case math.Abs(asked-load.ReadMix) <= mixTolerance:
		load.ReadMix = asked
	}
	if load.RW = patternName(kind.random, load.RW); !kind.known {
		load.RW = ""
	}
	if load.Dist == "random" {
		load.Dist = ""
	}
	return load
}

// depth adds up the jobs' queue depths. Where the output hides some, it goes by the
// mean number of requests that were in flight. It is 0 if neither is known.
func (p phase) depth(reached float64) int {
	asked := 0
	for _, j := range p.only(func(s stream) bool { return !s.job.merged || s.job.issues(s.op) || s.verify }).jobs() {
		asked += j.depth() * max(j.threads, 1)
	}
	if reached <= 1.1*float64(asked) {
		return asked
	}
	if power := nearestPower(reached); reached > 0.9*power && reached <= 1.01*power {
		reached = power // A queue is short of a request now and then.
	}
	return int(math.Ceil(min(reached, math.MaxInt32) - 0.01))
}

// depth is that of one of the job's threads, or at least that much.
func (j *fioJob) depth() int {
	switch {
	case j.Levels["1"] >= 100 && j.Levels["2"] == 0:
		return 1 // A synchronous engine ignores iodepth.
	case j.recorded || j.option("iodepth") != "":
		return j.number("iodepth", 1)
	case j.LatencyDepth > 0:
		return min(j.LatencyDepth, math.MaxUint16)
	}
	for depth := 32; depth > 0 && j.Levels[">=64"] == 0; depth /= 2 {
		if j.Levels[strconv.Itoa(depth)] > 0 {
			return depth
		}
	}
	return 0
}

// fioSampleMS is fio's default iopsavgtime.
const fioSampleMS = 500

// scatter tells how much fio's IOPS varied over time, or gives nil if it took
// too few samples. It takes the job that varied most, and counts intervals by
// the run's length, as a group's report adds up the samples of its jobs.
func (p phase) scatter() *result.Scatter {
	var worst *result.Scatter
	mix := len(p) > len(p.jobs())
	for _, s := range p {
		if other := map[string]int64{opRead: s.job.Write.IOs, opWrite: s.job.Read.IOs}[s.op]; other > s.IOs && mix {
			continue // The lesser part of a mix varies by chance.
		}
		intervals := min(float64(s.Samples), s.RuntimeMS/fioSampleMS)
		deviation := s.Deviation / s.MeanIOPS
		if intervals >= 2 && deviation >= 0 && deviation < maxFigure && (worst == nil || deviation > worst.Deviation) {
			worst = &result.Scatter{Intervals: int64(intervals), Deviation: deviation}
		}
	}
	return worst
}
