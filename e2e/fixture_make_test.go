package e2e

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/control"
)

var fixturesTo = flag.String("fixtures.make", "", "a new folder, like testdata/format2, for TestMakeFixtures to keep this build's formats in")

const (
	fixtureProfile = `format_version = 1
base = "tlc"
name = "kept"
size = "32MiB"

[timing]
read = ["40us", "60us"]

[ftl]
overprovision = 0.25
`
	fixtureArray = `format_version = 1
level = 5
width = 3
chunk = "64KiB"
layout = "adaptive"

[[member]]
profile = "nvme"
size = "36MiB"
count = 3

[[member]]
profile = "sata"
size = "34MiB"
set = ["wear.initial_cycles=100"]
`
)

// A recipe makes one kind of image.
type recipe struct {
	name, create string
	aged         bool
	// use works on the served image, which has some data. It may note facts.
	use func(t *testing.T, s *server, f *facts)
}

var recipes = []recipe{
	{name: "plain", create: "--profile drive.toml --precondition steady", aged: true},
	{name: "killed", create: "--profile drive.toml --precondition steady", aged: true},
	{name: "map-cache", create: "--profile drive.toml --precondition steady --set ftl.map_cache=16KiB", aged: true},
	{name: "variant", create: "--profile drive.toml --set ftl.capacity=variant", aged: true, use: func(t *testing.T, s *server, _ *facts) {
		s.ctl(t, "remap", "8MiB", "24MiB", "8MiB")
		s.ctl(t, "shrink", "24MiB")
		s.ctl(t, "retire", "retries", 3)
	}},
	{name: "elastic", create: "--profile drive.toml --set ftl.capacity=variant", aged: true, use: func(t *testing.T, s *server, _ *facts) {
		free := control.DiscardArgs{Ranges: []control.Range{{Offset: 4 * units.MiB, Length: 8 * units.MiB}}}
		if _, err := control.Elastic.Call(t.Context(), s.Control, control.None{}); err != nil {
			t.Fatal(err)
		}
		if _, err := control.Discard.Call(t.Context(), s.Control, free); err != nil {
			t.Fatal(err)
		}
		s.ctl(t, "shrink", "26MiB")
	}},
	{name: "memory", create: "--profile drive.toml --set memory.cache_size=1MiB", use: func(t *testing.T, s *server, f *facts) {
		s.ctl(t, "checkpoint")
		f.Checkpoint = sha(servedBytes(t, s))
		scatter(t, s, "after", 32)
	}},
	{name: "array", create: "--array array.toml", use: migrateChunks},
}

// scatter writes so many blocks, evenly spaced, that each say where they belong.
func scatter(t *testing.T, s *server, word string, blocks int64) (writes []nbdRequest) {
	t.Helper()
	c := connect(t, s)
	defer c.Close()
	for i := range blocks {
		offset := c.size / blocks * i &^ 4095
		data := bytes.Repeat(fmt.Appendf(nil, "%-6s%9d\n", word, offset), 4096/16)
		writes = append(writes, nbdRequest{command: nbdWrite, offset: offset, length: 4096, data: data})
	}
	if err := c.exchange(writes, nil); err != nil {
		t.Fatal(err)
	}
	return writes
}

func migrateChunks(t *testing.T, s *server, _ *facts) {
	written, c := scatter(t, s, "hot", 16), connect(t, s)
	defer c.Close()
	random := rand.New(rand.NewPCG(1, 1))
	eventually(t, "chunks to move", func() bool {
		reads := make([]nbdRequest, 512)
		for i := range reads {
			reads[i] = nbdRequest{command: nbdRead, offset: written[random.IntN(len(written))].offset &^ 65535, length: 65536, data: make([]byte, 65536)}
		}
		if err := c.exchange(reads, nil); err != nil {
			t.Fatal(err)
		}
		return stat(t, s.Control).Array.MovedChunks > 0
	})
}

func putJSON(t *testing.T, path string, v any) {
	t.Helper()
	text, err := json.Marshal(v)
	if err != nil {
		t.Fatal(err)
	}
	putFile(t, path, append(text, '\n'))
}

func (r recipe) keep(t *testing.T, stem string) {
	dir := t.TempDir()
	image := filepath.Join(dir, "image")
	run(t, "flashemu", append([]string{"create", image}, strings.Fields(r.create)...)...)
	if r.aged {
		run(t, "flashemu", "age", image, "--until=cycles=30", "--footprint=50%")
	}
	var f facts
	s := serve(t, image, "--timing=off")
	if scatter(t, s, "first", 128); r.use != nil {
		r.use(t, s, &f)
	}
	if f.SHA256 = sha(servedBytes(t, s)); r.name == "killed" {
		s.kill(t)
	} else {
		s.stop(t)
	}
	f.Stat = runJSON[any](t, "flashemu", "stat", image)
	putJSON(t, stem+".json", f)
	// The link to the control socket, owners and times are this machine's.
	run(t, "tar", "-czf", stem+".tar.gz", "--format=gnu", "--sparse", "--exclude=control", "--sort=name",
		"--owner=0", "--group=0", "--numeric-owner", "--mtime=@0", "-C", dir, "image")
}

// keepResults writes a result of each kind to the working directory.
func keepResults(t *testing.T) {
	run(t, "flashemu", "create", "../drive.img", "--profile=drive.toml", "--precondition=steady")
	s := serve(t, "../drive.img")
	const drive = "--profile drive.toml --precondition steady "
	for _, line := range []string{
		"sim flashemu sim " + drive + "--iodepth 32 --ios 2000",
		"stat flashemu age CONTROL --until cycles=30",
		"measure flashgauge measure URI --iodepth 8 --ios 500",
		"measure-sweep flashgauge measure URI --write --rw randread,randwrite --bs 4k,16k --iodepth 1,8 --ios 100",
		"watch flashgauge watch CONTROL --interval 100ms --count 2",
		"fit flashgauge fit measure-sweep.json",
		"lsm flashgauge lsm fit.json",
		"breakeven flashgauge breakeven",
		"provision flashgauge provision",
		"kv flashgauge kv",
		"kv-cuckoo flashgauge kv cuckoo",
		"ann flashgauge ann",
		"failslow flashgauge failslow --profile tlc --size 128M --until cycles=4 --steps 2 --ios 2000",
	} {
		line = strings.NewReplacer("URI", s.URI, "CONTROL", s.Control).Replace(line)
		words := strings.Fields(line)
		out := run(t, words[1], append(words[2:], "--json")...)
		putFile(t, words[0]+".json", []byte(strings.ReplaceAll(out, filepath.Dir(s.Control)+"/", "")))
	}
	s.stop(t)
	for _, table := range []string{"table.csv", "table.jsonl"} {
		run(t, "flashemu", strings.Fields("sweep sim "+drive+"--ios 500 --vary iodepth=1,8 -o "+table)...)
	}
	s = serve(t, "../drive.img", "--record=recorded.log")
	mustIO(t, s.URI, "write 0 64k", "read 4k 8k", "discard 1M 1M", "flush", "read 16M 4k")
	s.stop(t)
	run(t, "rm", "-r", "../drive.img")

	answers := map[string]any{}
	for name := range readings {
		answers[name] = reading(t, name)
	}
	putJSON(t, "../readings.json", answers)
}

// With no flag, this checks that the newest version of the image has fixtures.
func TestMakeFixtures(t *testing.T) {
	if *fixturesTo == "" {
		image := filepath.Join(t.TempDir(), "image")
		run(t, "flashemu", "create", image, "--size=64MiB")
		version := strings.TrimPrefix(strings.TrimSpace(run(t, "cat", image+"/format")), "flashemu image ")
		for _, r := range recipes {
			if _, err := os.Stat(fmt.Sprintf("testdata/format%s/images/%s.tar.gz", version, r.name)); err != nil {
				t.Errorf("%v; make it with -fixtures.make", err)
			}
		}
		return
	}
	if _, err := os.Lstat(*fixturesTo); err == nil {
		t.Fatalf("%s exists, and fixtures are never made again; name a new folder", *fixturesTo)
	}
	files := filepath.Join(*fixturesTo, "files")
	run(t, "mkdir", "-p", files, filepath.Join(*fixturesTo, "images"))
	t.Chdir(files)
	putFile(t, "drive.toml", []byte(fixtureProfile))
	putFile(t, "array.toml", []byte(fixtureArray))
	for _, r := range recipes {
		t.Run(r.name, func(t *testing.T) { r.keep(t, "../images/"+r.name) })
	}
	keepResults(t)
}
