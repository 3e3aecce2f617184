package resultfile

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// fio's output comes as JSON, as normal text (fionormal.go) or as terse text
// (fioterse.go), and each becomes a fioOutput. Its jobs are cut into streams, and
// those are sorted into the phases in which they ran (fiophases.go). A phase gives a
// Run for each kind of load in it (fiorun.go).

const (
	// maxFioJobs is the most jobs that fio itself runs.
	maxFioJobs = 4096
	// maxOption bounds an option's value, which every job may inherit.
	maxOption = 16 << 10
)

// A fioOutput is one report of one fio process, in the shape of fio 3's JSON.
type fioOutput struct {
	TimestampMS float64        `json:"timestamp_ms"`
	Global      map[string]any `json:"global options"`
	Jobs        []*fioJob      `json:"jobs"`
	// Clients stands for Jobs when fio drives servers with --client.
	Clients []*fioJob `json:"client_stats"`
	Disks   []fioDisk `json:"disk_util"`

	// warnings come from reading the text, and apply to every run.
	warnings []string
	// status marks normal text that repeats the jobs of the report before it.
	status bool
}

// A fioJob is one thread or, under group_reporting, a group's threads under the
// name of the first and the options of the last.
type fioJob struct {
	Name    string         `json:"jobname"`
	Host    string         `json:"hostname"`
	Group   int            `json:"groupid"`
	Error   int            `json:"error"`
	Errors  int64          `json:"total_err"`
	Options map[string]any `json:"job options"`
	// Elapsed is the seconds since fio started, rounded up. StartMS, since fio 3.36, is
	// the time of day at which the job began. ThreadsMS adds up its threads' times.
	Elapsed   float64 `json:"elapsed"`
	StartMS   float64 `json:"job_start"`
	ThreadsMS float64 `json:"job_runtime"`
	// UserCPU and SystemCPU are percentages of one core, as a mean over the threads.
	UserCPU   float64 `json:"usr_cpu"`
	SystemCPU float64 `json:"sys_cpu"`
	// Levels has the percentage of requests that were issued at each range of depths,
	// and LatencyDepth is iodepth, unless latency_target has lowered it.
	Levels       map[string]float64 `json:"iodepth_level"`
	LatencyDepth int                `json:"latency_depth"`
	Read         fioSide            `json:"read"`
	Write        fioSide            `json:"write"`
	Trim         fioSide            `json:"trim"`
	Mixed        fioSide            `json:"mixed"`

	global map[string]any
	// recorded says that the output has all the job's options, so that one which is
	// missing had its default.
	recorded bool
	// threads is 0 if unknown. merged says that they are of several job sections.
	threads int
	merged  bool
	// drives is those that filename names, or nil for files, which may be on any.
	drives []string
	// flushes is the count that normal text gives, in place of the options that ask for them.
	flushes int64
}

type fioSide struct {
	Bytes      int64      `json:"io_bytes"`
	IOs        int64      `json:"total_ios"`
	IOPS       float64    `json:"iops"`
	RuntimeMS  float64    `json:"runtime"`
	MeanIOPS   float64    `json:"iops_mean"`
	Deviation  float64    `json:"iops_stddev"`
	Samples    int64      `json:"iops_samples"`
	Submission fioLatency `json:"slat_ns"`
	Completion fioLatency `json:"clat_ns"`
	Total      fioLatency `json:"lat_ns"`

	// fio 2 has these latencies, in microseconds. Until it added KiB, Bytes counted those.
	KiB           *int64      `json:"io_kbytes"`
	OldSubmission fioLatency  `json:"slat"`
	OldCompletion *fioLatency `json:"clat"`
	OldTotal      fioLatency  `json:"lat"`
}

// decodeFio makes d a document of fio's.
func (d *Document) decodeFio() error {
	o := new(fioOutput)
	if err := d.unmarshal(o); err != nil {
		return err
	}
	o.Jobs = slices.DeleteFunc(slices.Concat(o.Jobs, o.Clients), func(j *fioJob) bool { return j == nil || j.Name == "All clients" })
	if err := o.checkLimits(); err != nil {
		return fmt.Errorf("%s: %w", d.Source, err)
	}
	drives := map[string][]string{}
	type clones struct {
		host, name string
		group      int
	}
	entries := map[clones]int{}
	for _, j := range o.Jobs {
		entries[clones{j.Host, j.Name, j.Group}]++
	}
	for _, j := range o.Jobs {
		j.global, j.recorded = o.Global, j.Options != nil || o.Global != nil
		if j.recorded {
			j.threads = max(j.number("numjobs", 1)/entries[clones{j.Host, j.Name, j.Group}], 1)
		}
		for _, side := range []*fioSide{&j.Read, &j.Write, &j.Trim, &j.Mixed} {
			side.modernise()
		}
		j.merged = j.recorded && j.outdoesOptions()
		filename := j.option("filename")
		if _, ok := drives[filename]; !ok {
			drives[filename] = drivesOf(j.files())
		}
		j.drives = drives[filename]
	}
	d.Kind, d.JSON, d.fio = KindFio, nil, o
	return nil
}

func (o *fioOutput) checkLimits() error {
	if len(o.Jobs) > maxFioJobs {
		return fmt.Errorf("more than the limit of %d jobs", maxFioJobs)
	}
	all := []map[string]any{o.Global}
	for _, j := range o.Jobs {
		all = append(all, j.Options)
	}
	for _, options := range all {
		for name, value := range options {
			if len(fmt.Sprint(value)) > maxOption {
				return fmt.Errorf("the option %.32q is longer than the limit of %d bytes", name, maxOption)
			}
		}
	}
	return nil
}

// outdoesOptions reports whether the results hold more than the job that their options
// describe. fio does not record group_reporting.
func (j *fioJob) outdoesOptions() bool {
	name, named := j.Options["name"] // Only a command line has it.
	oneAfterAnother := j.Read.RuntimeMS + j.Write.RuntimeMS + j.Trim.RuntimeMS + j.Mixed.RuntimeMS
	return named && name != any(j.Name) || j.option("wait_for") == j.Name && j.Name != "" ||
		j.Write.IOs > 0 && !j.issues(opWrite) || j.Read.IOs > 0 && !j.issues(opRead) && !j.verifies() ||
		j.ThreadsMS > (float64(j.threads)+0.5)*oneAfterAnother+busyMS
}

// modernise gives a side of fio 2 the units of fio 3.
func (s *fioSide) modernise() {
	if s.OldCompletion == nil {
		return
	}
	if s.KiB == nil {
		s.Bytes *= 1024
	}
	s.Submission, s.Completion, s.Total = s.OldSubmission.fromMicros(), s.OldCompletion.fromMicros(), s.OldTotal.fromMicros()
	if s.IOs == 0 {
		s.countRequests()
	}
}

// countRequests works out IOs where fio gives only the bytes, and IOPS rounded down.
// A usual request size that fits both makes the count exact.
func (s *fioSide) countRequests() {
	seconds := s.RuntimeMS / 1000
	if seconds <= 0 || s.Bytes <= 0 {
		return
	}
	s.IOs = int64(math.Round(s.IOPS * seconds))
	mean := float64(s.Bytes) / ((s.IOPS + 0.5) * seconds)
	for _, size := range []float64{nearestPower(mean), math.Round(mean/4096) * 4096, math.Round(mean/512) * 512} {
		if ios := float64(s.Bytes) / size; ios == math.Round(ios) && math.Floor(ios/seconds+1e-9) == s.IOPS {
			s.IOs, s.IOPS = int64(ios), ios/seconds
			return
		}
	}
}

func nearestPower(v float64) float64 { return math.Exp2(math.Round(math.Log2(v))) }

// lookup gives a job's value for an option that has the given names.
func (j *fioJob) lookup(names ...string) (string, bool) {
	for _, options := range []map[string]any{j.Options, j.global} {
		for _, name := range names {
			if v, ok := options[name]; ok {
				return strings.TrimSpace(fmt.Sprint(v)), true
			}
		}
	}
	return "", false
}

func (j *fioJob) option(names ...string) string {
	v, _ := j.lookup(names...)
	return v
}

// on reports whether a switch is set. It needs no value for that.
func (j *fioJob) on(names ...string) bool {
	v, ok := j.lookup(names...)
	return ok && v != "0"
}

func (j *fioJob) number(name string, otherwise int) int {
	if n, err := strconv.ParseUint(j.option(name), 10, 24); err == nil {
		return int(n)
	}
	return otherwise
}

// rw is the job's pattern, or "" if the output does not tell.
func (j *fioJob) rw() string {
	rw, _, _ := strings.Cut(strings.ToLower(j.option("rw", "readwrite")), ":")
	if j.recorded {
		return cmp.Or(rw, "read")
	}
	return rw
}

// issues reports whether the job's pattern is known to have requests of one op.
func (j *fioJob) issues(op string) bool {
	rw := j.rw()
	return strings.Contains(rw, op) || op != opTrim && strings.HasSuffix(rw, "rw")
}

func (j *fioJob) engine() string { return strings.ToLower(j.option("ioengine")) }

func (j *fioJob) runtimeMS() float64 {
	return max(j.Read.RuntimeMS, j.Write.RuntimeMS, j.Trim.RuntimeMS, j.Mixed.RuntimeMS)
}

// fingerprint is the same for one report in any of fio's formats.
func (o *fioOutput) fingerprint() string {
	var parts []string
	for _, j := range o.Jobs {
		for i, s := range []*fioSide{&j.Read, &j.Write} {
			if s.RuntimeMS > 0 {
				parts = append(parts, fmt.Sprint(j.Group, i, s.RuntimeMS))
			}
		}
	}
	slices.Sort(parts)
	return strings.Join(parts, ";")
}

// spans gives the groups' run times added up, and the time since fio started.
func (o *fioOutput) spans() (groupsMS, elapsedMS float64) {
	longest := map[int]float64{}
	for _, j := range o.Jobs {
		groupsMS += max(j.runtimeMS()-longest[j.Group], 0)
		longest[j.Group], elapsedMS = max(longest[j.Group], j.runtimeMS()), max(elapsedMS, 1000*j.Elapsed)
	}
	return groupsMS, elapsedMS
}

// supersedes reports whether o is a further report of the fio process that wrote
// earlier. Under --status-interval each report counts from the start, so only the last
// is a result. A separate run starts after the earlier one ended.
func (o *fioOutput) supersedes(earlier *fioOutput) bool {
	same := func(a, b *fioJob) bool {
		return a.Name == b.Name && a.Group == b.Group && fmt.Sprint(a.Options) == fmt.Sprint(b.Options)
	}
	if o.status || !slices.EqualFunc(earlier.Jobs, o.Jobs, same) {
		return o.status
	}
	if earlier.TimestampMS > 0 {
		groupsMS, elapsedMS := o.spans()
		gap := o.TimestampMS - earlier.TimestampMS
		return gap >= 0 && max(groupsMS, elapsedMS-1000) > gap && fmt.Sprint(o.Global) == fmt.Sprint(earlier.Global)
	}
	// With no time of day, only the totals can show it.
	const guessed = "the output has reports that seem to be those of --status-interval, so only the last is used"
	before, _ := earlier.spans()
	now, _ := o.spans()
	grown := now > before+fioSampleMS || slices.Contains(earlier.warnings, guessed) && now >= before
	if !grown || !slices.EqualFunc(earlier.Jobs, o.Jobs, func(a, b *fioJob) bool {
		return a.Options == nil && b.Read.continues(a.Read) && b.Write.continues(a.Write)
	}) {
		return false
	}
	o.warnings = append(o.warnings, guessed)
	return true
}

// continues reports whether s can be the totals of earlier, some time on.
func (s fioSide) continues(earlier fioSide) bool {
	if earlier.IOs == 0 {
		return true
	}
	a, b := earlier.Total, s.Total
	size := float64(s.Bytes) / float64(s.IOs) / (float64(earlier.Bytes) / float64(earlier.IOs))
	return s.Bytes >= earlier.Bytes && b.Min <= a.Min && b.Max >= a.Max && a.Max > 0 &&
		math.Abs(size-1) < 0.1 && math.Abs(s.inFlight()/earlier.inFlight()-1) < 0.1
}

// inFlight is the mean number of the side's requests under way, or 0 if fio recorded
// no latency.
func (s fioSide) inFlight() float64 { return s.IOPS * s.meanNS() / 1e9 }
