package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/result"
)

// Each folder testdata/format* holds what one version of the formats looked like
// when it was released. Nothing in it may change. NAME.tar.gz is an image, and
// NAME.json is its facts.

// facts are what an image must give for ever.
type facts struct {
	SHA256 string `json:"sha256"`
	// Checkpoint is the hash after a rollback to the image's checkpoint, if it has one.
	Checkpoint string `json:"checkpoint_sha256,omitempty"`
	Stat       any    `json:"stat"`
}

// A keptImage is a fixture, and the place where it is unpacked.
type keptImage struct {
	facts
	archive, path string
}

func fixtures(t *testing.T, pattern string) []string {
	t.Helper()
	paths, _ := filepath.Glob("testdata/format*/" + pattern) // The pattern is sound.
	if len(paths) == 0 {
		t.Fatalf("there is no fixture %s", pattern)
	}
	return paths
}

func readJSON[T any](t *testing.T, path string) (v T) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &v)
	}
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func eachKeptImage(t *testing.T, test func(*testing.T, keptImage)) {
	for _, archive := range fixtures(t, "images/*.tar.gz") {
		stem := strings.TrimSuffix(archive, ".tar.gz")
		t.Run(strings.TrimPrefix(stem, "testdata/"), func(t *testing.T) {
			k := keptImage{readJSON[facts](t, stem+".json"), archive, filepath.Join(t.TempDir(), "image")}
			k.unpack(t)
			test(t, k)
		})
	}
}

func (k keptImage) unpack(t *testing.T) {
	t.Helper()
	if err := os.RemoveAll(k.path); err != nil {
		t.Fatal(err)
	}
	run(t, "tar", "-xzf", k.archive, "-C", filepath.Dir(k.path))
}

// departure names a value of want that got lacks or has changed. got may have more keys.
func departure(path string, want, got any) string {
	switch want := want.(type) {
	case map[string]any:
		object, _ := got.(map[string]any)
		for key, value := range want {
			if d := departure(path+"."+key, value, object[key]); d != "" {
				return d
			}
		}
	case []any:
		list, _ := got.([]any)
		if len(list) != len(want) {
			return fmt.Sprintf("%s has %d items, and had %d", path, len(list), len(want))
		}
		for i, value := range want {
			if d := departure(fmt.Sprint(path, ".", i), value, list[i]); d != "" {
				return d
			}
		}
	default:
		// Processors differ in the last bits of a mean.
		if number, ok := want.(float64); got != want && (!ok || number == float64(int64(number)) || fmt.Sprintf("%.9g", got) != fmt.Sprintf("%.9g", want)) {
			return fmt.Sprintf("%s is %v, and was %v", path, got, want)
		}
	}
	return ""
}

func servedBytes(t *testing.T, s *server) []byte {
	t.Helper()
	c := connect(t, s)
	defer c.Close()
	all := make([]byte, c.size)
	var reads []nbdRequest
	for piece := range slices.Chunk(all, 1<<20) {
		reads = append(reads, nbdRequest{command: nbdRead, offset: int64(len(reads)) << 20, length: int64(len(piece)), data: piece})
	}
	if err := c.exchange(reads, nil); err != nil {
		t.Fatalf("%v\n%s", err, &s.log)
	}
	return all
}

func sha(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func TestFixtureImagesOpen(t *testing.T) {
	eachKeptImage(t, func(t *testing.T, k keptImage) {
		if d := departure("stat", k.Stat, runJSON[any](t, "flashemu", "stat", k.path)); d != "" {
			t.Error(d)
		}
		before := stat(t, k.path)
		s := serve(t, k.path, "--timing=off")
		want := servedBytes(t, s)
		if sha(want) != k.SHA256 {
			t.Fatal("the contents have changed")
		}
		mustIO(t, s.URI, "write -P 90 0 64k")
		copy(want, bytes.Repeat([]byte{90}, 64<<10))
		s.stop(t)
		if after := stat(t, k.path); after.HostBytesWritten <= before.HostBytesWritten || after.EraseCount.Mean < before.EraseCount.Mean {
			t.Errorf("a write took the counters from %+v to %+v", before, after)
		}
		s = serve(t, k.path, "--timing=off")
		if !bytes.Equal(servedBytes(t, s), want) {
			t.Error("after a write and a restart, the contents are wrong")
		}
		k.checkRollback(t, s)
	})
}

func (k keptImage) checkRollback(t *testing.T, s *server) {
	t.Helper()
	if k.Checkpoint == "" {
		return
	}
	if s.ctl(t, "rollback", stat(t, s.Control).Memory.Checkpoints[0]); sha(servedBytes(t, s)) != k.Checkpoint {
		t.Error("the checkpoint's contents have changed")
	}
}

// placesToFlip picks some bytes that are in use from a file that may be mostly
// holes: the first, the last, and one in each of its first few extents.
func placesToFlip(t *testing.T, f *os.File, random *rand.Rand) (places []int64) {
	t.Helper()
	const mostExtents = 4
	var last int64
	for end, n := int64(0), 0; n < mostExtents; n++ {
		start, err := f.Seek(end, unix.SEEK_DATA)
		if err != nil {
			break // Only a hole is left.
		}
		end, _ = f.Seek(start, unix.SEEK_HOLE) // One always follows data.
		data := make([]byte, end-start)
		if _, err := f.ReadAt(data, start); err != nil {
			t.Fatal(err)
		}
		var used []int64
		for i, b := range data {
			if b != 0 {
				used = append(used, start+int64(i))
			}
		}
		if len(used) > 0 {
			places, last = append(places, used[random.IntN(len(used))]), used[len(used)-1]
		}
	}
	return append(places, 0, last)
}

// spared are the files that may be damaged unnoticed: each has a twin, or holds
// things twice or that are no longer used.
var spared = []string{"volume", "volume.copy", "pages", "pages.copy", "array.records"}

// checkDamage wants the file named, or else the image to be as good as ever.
func (k keptImage) checkDamage(t *testing.T, name, damage string) {
	t.Helper()
	defer k.unpack(t)
	o := try(t, "flashemu", "stat", k.path, "--json")
	if o.status != 0 {
		if crashed(o) || !strings.Contains(o.stderr, name) {
			t.Errorf("%s %s: status %d and %s", name, damage, o.status, o.stderr)
		}
		return
	}
	var got any
	_ = json.Unmarshal([]byte(o.stdout), &got) // What is not JSON departs.
	// A loss of power can tear the map of an image that was not closed, so that only warns.
	warned := filepath.Base(name) == "map" && strings.Contains(o.stderr, name)
	if d := departure("stat", k.Stat, got); !warned && (d != "" || !slices.Contains(spared, name)) {
		t.Errorf("%s %s went unnoticed. %s", name, damage, d)
	}
	s := serve(t, k.path, "--timing=off")
	if sha(servedBytes(t, s)) != k.SHA256 {
		t.Errorf("%s %s gave wrong bytes", name, damage)
	}
	k.checkRollback(t, s)
	s.kill(t)
}

func TestFixtureDamageIsNamedOrHarmless(t *testing.T) {
	eachKeptImage(t, func(t *testing.T, k keptImage) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		var names []string
		must(fs.WalkDir(os.DirFS(k.path), ".", func(name string, e fs.DirEntry, err error) error {
			// One member stands for all.
			if err == nil && !e.IsDir() && e.Name() != "contents" && e.Name() != "clean" && slices.Contains([]string{".", "member1"}, filepath.Dir(name)) {
				names = append(names, name)
			}
			return err
		}))
		random := rand.New(rand.NewPCG(1, 1))
		for _, name := range names {
			path := filepath.Join(k.path, name)
			f, err := os.Open(path)
			must(err)
			places := placesToFlip(t, f, random)
			must(f.Close())
			for _, at := range places {
				f, err := os.OpenFile(path, os.O_RDWR, 0)
				must(err)
				var b [1]byte
				_, err = f.ReadAt(b[:], at)
				must(err)
				bit := random.IntN(8)
				_, err = f.WriteAt([]byte{b[0] ^ 1<<bit}, at)
				must(err)
				must(f.Close())
				k.checkDamage(t, name, fmt.Sprintf("with bit %d of byte %d flipped", bit, at))
			}
			for _, length := range []int64{0, places[len(places)-1] / 2} {
				must(os.Truncate(path, length))
				k.checkDamage(t, name, fmt.Sprintf("cut to %d bytes", length))
			}
		}
	})
}

// readings are the commands that read the kept files, by the file that holds their
// answer. They run in the folder of those files.
var readings = map[string]string{
	"breakeven-of-sim":     "flashgauge breakeven --measured sim.json",
	"breakeven-of-measure": "flashgauge breakeven --measured measure.json",
	"breakeven-of-sweep":   "flashgauge breakeven --bs 4k --measured measure-sweep.json",
	"log":                  "flashemu sim --size 64MiB --trace recorded.log",
	"profile":              "flashemu profiles drive.toml",
	"array":                "flashemu layout --array array.toml",
}

func reading(t *testing.T, name string) any {
	t.Helper()
	words := strings.Fields(readings[name])
	if name != "log" {
		return runJSON[any](t, words[0], words[1:]...)
	}
	// Latencies are the model's, which may improve.
	r := runJSON[result.Run](t, words[0], words[1:]...)
	return []any{float64(r.Read.IOs), float64(r.Read.Bytes), float64(r.Write.IOs), float64(r.Write.Bytes)}
}

func TestFixtureFilesAreRead(t *testing.T) {
	for _, dir := range fixtures(t, "files") {
		t.Run(filepath.Base(filepath.Dir(dir)), func(t *testing.T) {
			t.Chdir(dir)
			for name, want := range readJSON[map[string]any](t, "../readings.json") {
				if d := departure(name, want, reading(t, name)); d != "" {
					t.Error(d)
				}
			}
			shown, _ := filepath.Glob("*.json*") // The pattern is sound.
			for _, name := range append(shown, "table.csv") {
				if page := run(t, "flashgauge", "report", name, "-o", "-"); !strings.Contains(page, "<svg") {
					t.Errorf("the report of %s has no plot", name)
				}
			}
			run(t, "flashgauge", "lsm", "fit.json")
			joined := filepath.Join(t.TempDir(), "joined.csv")
			run(t, "flashemu", "sweep", "join", "table.csv", "-o", joined)
			run(t, "cmp", "table.csv", joined)
		})
	}
}
