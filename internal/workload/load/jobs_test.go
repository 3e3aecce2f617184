package load

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"flashemu/device"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/jobfile"
)

const jobDrive = 64 * units.MiB

// clonesOf takes a job file with spaces for line ends.
func clonesOf(text string) ([]*Clone, []string, error) {
	spec := Default()
	spec.Job, spec.Stdin = "-", strings.NewReader(strings.ReplaceAll("[global] direct=1 "+text, " ", "\n"))
	return spec.Clones(jobDrive)
}

type jobRequest struct {
	dir            jobfile.Direction
	offset, length int64
}

func requestsOf(c *Clone, most int) (requests []jobRequest) {
	for s := c.Open(); len(requests) < most && (!s.PassEnded() || s.NextPass()); {
		r := jobRequest{dir: s.Direction()}
		r.offset, r.length = s.Next(r.dir)
		requests = append(requests, r)
	}
	return requests
}

// shape sums up requests by figures that do not depend on the random numbers.
func shape(requests []jobRequest) map[string]float64 {
	hits, n := map[int64]float64{}, float64(len(requests))
	figures := map[string]float64{"requests": n}
	var ends [jobfile.Directions]int64
	for _, r := range requests {
		hits[r.offset]++
		figures[fmt.Sprint("bytes of direction ", r.dir)] += float64(r.length)
		figures["mean offset"] += float64(r.offset) / n
		if r.offset == ends[r.dir] {
			figures["in sequence"]++
		}
		ends[r.dir] = r.offset + r.length
	}
	figures["distinct offsets"] = float64(len(hits))
	return figures
}

// fio's null engine logs what it would ask of a drive.
func TestJobsAskWhatFioAsks(t *testing.T) {
	exact := []string{
		"rw=read size=1m offset=3m bs=64k",
		"rw=write size=1m io_size=2560k bs=128k",
		"rw=write size=1m loops=3 bs=256k",
		"rw=read size=1m number_ios=5 loops=2",
		"rw=write:12k size=1m io_size=64k",
		"rw=read:8k offset=1m size=1m loops=2",
		"rw=read:4k filename=f size=1m",
		"rw=trim size=1m bs=4k,8k,256k",
		"rw=trimwrite size=1m bs=128k",
		"rw=read filesize=2m size=1m offset=512k bs=128k",
	}
	alike := []string{
		"rw=randread size=32m",
		"rw=randwrite size=32m norandommap",
		"rw=randwrite size=16m norandommap loops=2",
		"rw=randread size=16m random_distribution=zipf:0.5 loops=2",
		"rw=rw rwmixread=70 size=64m",
		"rw=rw:12k rwmixread=70 offset=1m size=32m",
		"rw=randrw rwmixwrite=30 size=64m",
		"rw=randread size=64m bssplit=1k/60:4k/30:16k/10",
		"rw=randread size=64m bssplit=1k/60:4k/:16k/ norandommap",
		"rw=write size=64m bsrange=2k-8k",
		"rw=randread:4 size=32m norandommap",
		"rw=randread size=64m percentage_random=30 norandommap",
		"rw=randread size=64m random_distribution=zipf:0.8",
		"rw=randread size=64m random_distribution=pareto:0.3",
		"rw=randread size=64m random_distribution=normal:40",
		"rw=randread size=64m random_distribution=zoned:60/10:30/20:10/70",
		"rw=randread size=64m random_distribution=zoned_abs:90/4m:10/28m",
		"rw=randtrimwrite size=16m",
	}
	dir, text, all := t.TempDir(), "", slices.Concat(exact, alike)
	for i, options := range all {
		text += fmt.Sprintf("[j%d]\nioengine=null\nthread\nwrite_iolog=%[1]d\n%s\n", i, strings.ReplaceAll(options, " ", "\n"))
	}
	fio := exec.Command("fio", "-")
	fio.Dir, fio.Stdin = dir, strings.NewReader(text)
	if out, err := fio.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%.900s", err, out)
	}
	for i, options := range all {
		log, err := os.ReadFile(filepath.Join(dir, fmt.Sprint(i)))
		clones, _, ourErr := clonesOf("[j] " + options)
		if err != nil || ourErr != nil {
			t.Fatal(options, err, ourErr)
		}
		var want []jobRequest
		for line := range strings.Lines(string(log)) {
			var r jobRequest
			var skipped, action string
			if n, _ := fmt.Sscan(line, &skipped, &skipped, &action, &r.offset, &r.length); n == 5 {
				r.dir = jobfile.Direction(slices.Index([]string{"read", "write", "trim"}, action))
				want = append(want, r)
			}
		}
		got := requestsOf(clones[0], math.MaxInt)
		if i < len(exact) && !slices.Equal(got, want) {
			t.Errorf("%s:\ngot  %v\nwant %v", options, got, want)
		}
		ours := shape(got)
		for figure, theirs := range shape(want) {
			if math.Abs(ours[figure]-theirs) > 0.06*theirs+float64(len(want))/100 {
				t.Errorf("%s: %s is %.0f, and in fio %.0f", options, figure, ours[figure], theirs)
			}
		}
	}
}

func TestRandomMapVisitsEveryBlockOnceAPass(t *testing.T) {
	for _, blocks := range []int{1, 63, 64, 4096, 4097} {
		clones, _, err := clonesOf(fmt.Sprintf("[j] rw=randwrite time_based runtime=1 size=%d", blocks*4096))
		if err != nil {
			t.Fatal(err)
		}
		requests := requestsOf(clones[0], 2*blocks)
		first, second := requests[:blocks], requests[blocks:]
		if int(shape(first)["distinct offsets"]) != blocks || int(shape(second)["distinct offsets"]) != blocks || blocks > 1 && slices.Equal(first, second) {
			t.Errorf("%d blocks: %v, %v", blocks, shape(first), shape(second))
		}
	}
}

// Overwriting in the same order leaves garbage collection nothing to move.
func TestLoopsRepeatTheirOrderWhenFiosDo(t *testing.T) {
	for options, want := range map[string]bool{"": true, "randrepeat=0": false, "randseed=5": false, "norandommap ioengine=libaio": true,
		"random_generator=lfsr time_based runtime=1": true, "random_distribution=zipf ioengine=libaio": false} {
		clones, _, err := clonesOf("[j] rw=randwrite size=400k loops=2 " + options)
		if err != nil {
			t.Fatal(err)
		}
		if requests := requestsOf(clones[0], 200); slices.Equal(requests[:100], requests[100:]) != want {
			t.Errorf("%s: the order repeats: %v", options, !want)
		}
	}
}

func TestJobsAreLaidOutOnTheDrive(t *testing.T) {
	for _, c := range []struct{ text, mebibytes, message string }{
		{"[a] [b]", "0+64 0+64", ""},
		{"[a] filename=/dev/x offset=25% size=50%", "16+32", ""},
		{"[a] numjobs=3 offset=1m offset_increment=25% size=4m", "1+4 17+4 33+4", ""},
		{"[a] offset=60m", "60+4", ""},
		{"directory=/mnt [a] numjobs=2 size=8m [b] size=4m offset=1m", "0+8 8+8 17+4", ""},
		{"[a] filename=f size=8m [b] filename=g size=2m [c] filename=f size=50%", "0+8 8+2 0+4", ""},
		{"[a] numjobs=2 size=8m", "0+8 0+8", "set directory=."},
		{"[a] filename=/dev/x size=1g", "0+64", "cut short"},
		{"[a] offset=1g", "", "past the end"},
		{"[a] offset=100", "", "not whole sectors"},
		{"[a] size=1k", "", "holds no block"},
		{"[a] directory=. numjobs=3 size=30m", "", "raise --size"},
		{"[a] directory=. numjobs=2", "", "length is not known"},
		{"[a] rw=randread random_distribution=zoned_abs:100/1g", "", "zones take"},
		{"[a] time_based", "", "has no runtime"},
		{"ioengine=libaio iodepth=40000 [a] [b]", "", "requests are in flight"},
		{"ioengine=libaio iodepth=40000 [a] [b] stonewall", "0+64 0+64", ""},
	} {
		clones, warnings, err := clonesOf(c.text)
		var regions []string
		message := strings.Join(warnings, "\n")
		if usage.Is(err) {
			clones, message = nil, err.Error()
		}
		for _, c := range clones {
			regions = append(regions, fmt.Sprintf("%d+%d", c.Start/units.MiB, c.Length/units.MiB))
		}
		if strings.Join(regions, " ") != c.mebibytes || !strings.Contains(message, c.message) || c.message == "" && message != "" {
			t.Errorf("%s: %v, %q", c.text, regions, message)
		}
	}
}

func FuzzJobStreams(f *testing.F) {
	f.Add("[a] rw=randrw:3 bssplit=4k/50:6k/20:64k,1k blockalign=512 offset=3% size=1m percentage_random=50 loops=2")
	f.Add("[a] rw=randtrimwrite bsrange=1k-9k filesize=1m io_size=300% numjobs=2 directory=d offset_increment=8k")
	f.Add("[a] rw=randread random_distribution=zoned:60/10:40/ [b] rw=write:512 size=9k [c] rw=randwrite random_distribution=pareto:0.9")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "include") { // It would read this machine's files.
			return
		}
		clones, _, err := clonesOf(text)
		if err != nil {
			return
		}
		for _, c := range clones[:min(len(clones), 4)] {
			for _, r := range requestsOf(c, 500) {
				if r.length <= 0 || r.offset < c.Start || r.offset+r.length > c.Start+c.Length ||
					(&device.Request{Offset: r.offset, Length: r.length}).Check(jobDrive) != nil {
					t.Fatalf("%+v of %+v", r, c)
				}
			}
		}
	})
}
