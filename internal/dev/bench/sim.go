package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"flashemu/internal/result"
)

func init() {
	register("sim", "sim's speed against the MQSim that $"+mqsimVariable+" names, and the cost of modern settings", simSpeed)
}

// A simulator does so many random 4 KiB reads of tlc at depth 32. It gives the
// wall time of its whole process, and the mean latency that it modelled, in µs.
type simulator func(requests int64) (took time.Duration, latency float64, err error)

func (b *bench) flashemuSim(binary string, set ...string) simulator {
	return func(requests int64) (time.Duration, float64, error) {
		args := []string{"sim", "--rw=randread", "--iodepth=32", fmt.Sprint("--ios=", requests)}
		for _, pair := range set {
			args = append(args, "--set="+pair)
		}
		start := time.Now()
		run, err := runJSON[result.Run](b, binary, args...)
		return time.Since(start), run.Read.Latency.Mean, err
	}
}

// speed gives requests per second of wall time, and the modelled latency. Start-up
// counts, so each simulator is given requests enough for several seconds.
func (s simulator) speed(requests int64) ([]float64, error) {
	took, latency, err := s(requests)
	return []float64{float64(requests) / took.Seconds(), latency}, err
}

func simSpeed(b *bench) error {
	const measure, unit = "Random 4 KiB reads of tlc at depth 32, per second of wall time", "requests"
	if err := b.buildPlain(); err != nil {
		return err
	}
	type entrant struct {
		simulator
		requests int64
	}
	requests := pick[int64](b, 30_000_000, 1_000_000)
	entrants := []entrant{
		{b.flashemuSim("flashemu"), requests},
		{b.flashemuSim(plainBinary), requests},
		{b.flashemuSim("flashemu", modernSettings...), requests},
	}
	path := os.Getenv(mqsimVariable)
	if path != "" {
		entrants = append(entrants, entrant{b.mqsim(path), pick[int64](b, 1_000_000, 50_000)})
	}
	figures, err := b.medians(func() (round []float64, err error) {
		for _, e := range entrants {
			pair, err := e.speed(e.requests)
			if err != nil {
				return nil, err
			}
			round = append(round, pair...)
		}
		return round, nil
	})
	if err != nil {
		return err
	}
	pairs := slices.Collect(slices.Chunk(figures, 2))
	ours, plain, modern := pairs[0], pairs[1], pairs[2]
	if plain[1] != ours[1] {
		return fmt.Errorf("tlc's reads take %v µs, and %v without the code of the modern settings", ours[1], plain[1])
	}
	if path == "" {
		b.check(measure+" (MQSim not measured: $"+mqsimVariable+" names no binary)", unit, ours[0], target{})
	} else {
		b.compare(measure, unit, ours[0], "MQSim", pairs[3][0], atLeast(25))
		b.compare("Mean latency of the drive that both model", "µs", ours[1], "MQSim", pairs[3][1], between(0.95, 1.05))
	}
	b.compare("That speed, with the modern settings off as in tlc", unit, ours[0], "their code compiled out", plain[0], atLeast(0.9))
	b.compare("With the back end, ECC, link and controller settings on", unit, modern[0], "off", ours[0], target{})
	return nil
}

var modernSettings = []string{
	"backend.command_bus=true", "backend.independent_planes=true", "backend.overlap=true", "backend.read_first=true",
	"backend.page_reuse=true", "backend.multi_plane=true", "backend.program_suspends=4", "backend.erase_suspends=4",
	"ecc.sector_code=true", "ecc.fallback=0.001", "ecc.decode_time=2us",
	"link.bandwidth=16GB/s", "link.packet_rate=100000000", "controller.iops=10000000", "controller.read_time=2us",
}

const plainBinary = "flashemu-plain"

// plainConditions are the tests for modern settings on a read's way, by file, each
// with the value that it has on tlc.
var plainConditions = map[string]map[string]bool{
	"flash/bus.go":   {"op.die.media.features.ReadFirst": false},
	"flash/die.go":   {"d.media.features.Overlap": false, "d.media.features.ReadFirst": false, "d.urgent > 0": false},
	"flash/media.go": {"m.features.Overlap": false, "len(d.lanes) > 1": false},
	"flash/op.go":    {"len(types) == 1": true},
	"flash/read.go": {"d.media.features.Overlap": false, "op.stage == announcing": false, "op.Decode > 0": false, "op.Urgent": false,
		"d.media.features.PageReuse": false},
	"ftl/command.go": {"d.cache != nil": false},
	"ftl/link.go":    {"p.cost == 0": true, "k.host.PacketRate > 0": false},
	"ftl/read.go":    {"!ecc.SectorCode": true, "m.samePage(p, q)": false},
}

// plainSource gives a file with those tests made constant, so that the compiler
// drops them and the code behind them.
func plainSource(root, file string) ([]byte, error) {
	source, err := os.ReadFile(filepath.Join(root, file))
	if err != nil {
		return nil, err
	}
	text := string(source)
	for condition, value := range plainConditions[file] {
		if !strings.Contains(text, condition) {
			return nil, fmt.Errorf("%s no longer tests %q; update plainConditions in internal/dev/bench/sim.go", file, condition)
		}
		text = strings.ReplaceAll(text, condition, fmt.Sprint(value))
	}
	return []byte(text), nil
}

// buildPlain builds a flashemu that lacks the modern settings.
func (b *bench) buildPlain() error {
	replace := map[string]string{}
	for file := range plainConditions {
		text, err := plainSource(".", file)
		if err != nil {
			return err
		}
		replace[file] = filepath.Join(b.dir, strings.ReplaceAll(file, "/", "_"))
		if err := os.WriteFile(replace[file], text, 0o666); err != nil {
			return err
		}
	}
	overlay := filepath.Join(b.dir, "overlay.json")
	text, _ := json.Marshal(map[string]any{"Replace": replace}) // Strings cannot fail.
	if err := os.WriteFile(overlay, text, 0o666); err != nil {
		return err
	}
	_, err := b.run("go", "build", "-overlay", overlay, "-o", filepath.Join(b.bin, plainBinary), "./cmd/flashemu")
	return err
}
