// Package accuracy measures fast-forward against full simulation. A [Case] is a
// drive and a load; [Case.Age] gives its wear, and [Compare] a [Score]. The tests
// hold the targets, and the study "fast-forward" prints the figures.
package accuracy

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"

	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/internal/sim/aging"
)

// A Load is LOAD flags with a name.
type Load struct {
	Name string
	Args []string
}

// Loads are those on which accuracy is promised. The trace is storeTrace's.
var Loads = []Load{
	{"uniform", nil},
	{"0.8/0.2", []string{"--dist=hotcold:0.8/0.2"}},
	{"0.9/0.1", []string{"--dist=hotcold:0.9/0.1"}},
	{"5% footprint", []string{"--footprint=5%"}},
	{"trace", []string{"--trace=-"}},
}

// A Case is a load on a drive.
type Case struct {
	Drive profile.Choice
	Load  Load
	Seed  uint64
	// Precondition is none or steady. The drive is otherwise filled.
	Precondition string
}

// Age ages a new drive by plan, whose load is the case's.
func (c Case) Age(ctx context.Context, plan aging.Plan) (ftl.Stats, aging.Outcome, error) {
	p, err := profile.Load(c.Drive)
	if err != nil {
		return ftl.Stats{}, aging.Outcome{}, err
	}
	p.Drive.Seed = c.Seed
	d, err := ftl.New(new(device.Queue), p.Drive, nil)
	switch {
	case err != nil || c.Precondition == "none":
	case c.Precondition == "steady":
		err = d.Steady(ctx, nil)
	default:
		err = d.Fill(ctx)
	}
	request := aging.Request{Plan: plan, LoadArgs: c.Load.Args}
	if err == nil {
		err = request.Decode()
	}
	if err != nil {
		return ftl.Stats{}, aging.Outcome{}, err
	}
	if request.Load.Trace == "-" {
		request.Load.Stdin = storeTrace(d.Size(), c.Seed)
	}
	outcome, err := aging.Run(ctx, d, request.Plan, aging.Hooks{})
	if err == nil {
		err = d.Check()
	}
	return d.Stats(), outcome, err
}

// storeTrace is a made-up fio log of a database that writes half of a drive's
// size. Stretches of log appends and skewed page updates alternate with bursts
// that rewrite whole files, and the last quarter of the drive is never written.
func storeTrace(size int64, seed uint64) *bytes.Buffer {
	const page, file, bursts = 4 * units.KiB, 256 * units.KiB, 8
	random := rand.New(rand.NewPCG(seed, 0))
	text := bytes.NewBufferString("fio version 2 iolog\nd add\nd open\n")
	write := func(offset, length int64) { fmt.Fprintf(text, "d write %d %d\n", offset, length) }
	logPages, tablePages, files := size/64/page, size/4/page, size/2/file
	var appended int64
	for range bursts {
		for range size / 4 / bursts / (2 * page) {
			appended++
			write(appended%logPages*page, page)
			u := random.Float64()
			write((logPages+int64(u*u*u*float64(tablePages-logPages)))*page, page)
		}
		for range size / 4 / bursts / file {
			write(tablePages*page+random.Int64N(files)*file, file)
		}
	}
	return text
}
