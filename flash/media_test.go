package flash

import (
	"slices"
	"testing"
	"time"

	"flashemu/device"
)

const us = time.Microsecond

// small has two channels of two dies of two planes, and round times: a command
// takes 1 µs and 1,000 bytes take 1 µs.
func small(f Features) Config {
	return Config{
		Geometry: Geometry{Channels: 2, DiesPerChannel: 2, PlanesPerDie: 2, PagesPerBlock: 8, PageSize: 4096},
		Timing: Timing{
			Read: []time.Duration{50 * us}, Program: []time.Duration{500 * us}, Erase: 3000 * us,
			Command: us, Suspend: 20 * us, ChannelBandwidth: 1e9,
		},
		Features: f,
	}
}

// A timed Op is submitted at one time, and must end at another, both in µs.
type timed struct {
	at, ends int
	op       Op
}

// Reads and programs move 10 µs of data. Dies 0 and 2 share a channel.
func read(die, plane int) Op {
	return Op{Kind: Read, Urgent: true, Die: die, Plane: plane, Bytes: 10_000}
}
func program(die int) Op { return Op{Kind: Program, Die: die, Bytes: 10_000} }
func erase(die int) Op   { return Op{Kind: Erase, Die: die} }

func (op Op) with(change func(*Op)) Op {
	change(&op)
	return op
}

func newMedia(t *testing.T, c Config) *Media {
	t.Helper()
	m, err := New(new(device.Queue), c)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func play(t *testing.T, m *Media, ops []timed) {
	t.Helper()
	got, want := make([]time.Duration, len(ops)), make([]time.Duration, len(ops))
	for i, o := range ops {
		want[i] = time.Duration(o.ends) * us
		o.op.Done = device.EventFunc(func() { got[i] += m.queue.Now().Sub(0) })
		m.queue.After(time.Duration(o.at)*us, device.EventFunc(func() { m.Submit(&o.op) }))
	}
	if m.queue.Run(); !slices.Equal(got, want) {
		t.Errorf("ended at %v, want %v", got, want)
	}
}

type scenarios map[string][]timed

func (s scenarios) run(t *testing.T, c Config) {
	t.Helper()
	for name, ops := range s {
		t.Run(name, func(t *testing.T) { play(t, newMedia(t, c), ops) })
	}
}

func TestBaseModel(t *testing.T) {
	scenarios{
		"read":    {{0, 1 + 50 + 10, read(0, 0)}},
		"program": {{0, 1 + 10 + 500, program(0)}},
		"erase":   {{0, 1 + 3000, erase(0)}},

		"channels are independent":         {{0, 61, read(0, 0)}, {0, 61, read(1, 0)}},
		"dies share a channel":             {{0, 61, read(0, 0)}, {0, 71, read(2, 0)}},
		"programs share a channel":         {{0, 511, program(0)}, {0, 522, program(2)}},
		"a die is held through a transfer": {{0, 61, read(0, 0)}, {0, 122, read(0, 1)}},
		"a die keeps order": {
			{0, 511, program(0)}, {1, 3512, erase(0)}, {2, 3573, read(0, 0)}, {3, 4084, program(0)},
		},
		"a sensing die leaves the channel free": {{0, 61, read(0, 0)}, {5, 516, program(2)}},
		"a retry senses and transfers again": {
			{0, 3 * 61, read(0, 0).with(func(op *Op) { op.Retries = 2 })}, {0, 4 * 61, read(0, 0)},
		},
		"decoding holds neither die nor channel": {
			{0, 161, read(0, 0).with(func(op *Op) { op.Decode = 100 * us })}, {0, 122, read(0, 0)},
		},
	}.run(t, small(Features{}))
}

func TestReadCommandsPassWaitingData(t *testing.T) {
	c := small(Features{})
	c.Geometry.DiesPerChannel = 3
	// The read's command goes at 11, between the two programs' data.
	play(t, newMedia(t, c), []timed{{0, 511, program(0)}, {0, 523, program(2)}, {1, 72, read(4, 0)}})
	c.Features.DataFirst = true
	play(t, newMedia(t, c), []timed{{0, 511, program(0)}, {0, 522, program(2)}, {1, 83, read(4, 0)}})
}

func TestPageReuse(t *testing.T) {
	next := read(0, 0).with(func(op *Op) { op.Row = 1 })
	worn := read(0, 0).with(func(op *Op) { op.Retries = 1 })
	scenarios{
		"the same page only moves":  {{0, 61, read(0, 0)}, {0, 72, read(0, 0)}, {100, 111, read(0, 0)}},
		"other pages are sensed":    {{0, 61, read(0, 0)}, {0, 122, next}, {0, 183, read(0, 0)}, {0, 244, read(0, 1)}},
		"a program clears the page": {{0, 61, read(0, 0)}, {0, 572, program(0)}, {0, 633, read(0, 0)}},
		"retries are all sensed":    {{0, 61, read(0, 0)}, {0, 183, worn}, {0, 305, worn}},
	}.run(t, small(Features{PageReuse: true}))
}

func TestPageTypes(t *testing.T) {
	c := small(Features{})
	c.Timing.Read, c.Timing.Program = []time.Duration{30 * us, 70 * us}, []time.Duration{100 * us, 200 * us, 900 * us}
	row := func(op Op, row int) Op { return op.with(func(op *Op) { op.Row = row }) }
	scenarios{
		"reads":    {{0, 41, row(read(0, 0), 2)}, {0, 81, row(read(1, 0), 3)}},
		"programs": {{0, 911, row(program(0), 2)}, {0, 111, row(program(1), 3)}},
	}.run(t, c)
}

func TestSlowDie(t *testing.T) {
	m := newMedia(t, small(Features{}))
	m.Slow(0, 3)
	play(t, m, []timed{{0, 161, read(0, 0)}, {0, 161 + 1511, program(0)}, {0, 61, read(1, 0)}})
}

func TestCommandBus(t *testing.T) {
	ops := func(readEnds int) []timed { return []timed{{0, 511, program(0)}, {2, readEnds, read(2, 0)}} }
	play(t, newMedia(t, small(Features{})), ops(11+61))
	play(t, newMedia(t, small(Features{CommandBus: true})), ops(2+61))
	scenarios{
		"commands still take turns": {{0, 3001, erase(0)}, {0, 3002, erase(2)}},
		"a command overlaps data":   {{0, 511, program(0)}, {0, 521, program(2)}},
	}.run(t, small(Features{CommandBus: true}))
}

func TestIndependentPlanes(t *testing.T) {
	scenarios{
		"planes sense together":       {{0, 61, read(0, 0)}, {0, 71, read(0, 1)}},
		"a plane senses one page":     {{0, 61, read(0, 1)}, {0, 122, read(0, 1)}},
		"a program holds every plane": {{0, 511, program(0)}, {1, 572, read(0, 1)}},
		"a program waits for every plane": {
			{0, 61, read(0, 0)}, {30, 91, read(0, 1)}, {31, 602, program(0)}, {32, 663, read(0, 0)},
		},
	}.run(t, small(Features{IndependentPlanes: true}))
}

func TestOverlap(t *testing.T) {
	long := read(0, 0).with(func(op *Op) { op.Bytes = 120_000 })
	scenarios{
		"one read is no faster":          {{0, 61, read(0, 0)}},
		"reads follow at the sense time": {{0, 61, read(0, 0)}, {0, 111, read(0, 0)}, {0, 161, read(0, 0)}},
		// The second page is sensed at 101, and holds the cells until 171.
		"a full cache register stalls sensing": {{0, 171, long}, {0, 181, read(0, 0)}, {0, 231, read(0, 0)}},
		"a program loads during the last one":  {{0, 511, program(0)}, {0, 1011, program(0)}, {0, 1511, program(0)}},
		"a program loads during a sense":       {{0, 61, read(0, 0)}, {2, 551, program(0)}},
		"a retry holds the cells": {
			{0, 122, read(0, 0).with(func(op *Op) { op.Retries = 1 })}, {0, 172, read(0, 0)},
		},
	}.run(t, small(Features{Overlap: true}))
}

func TestReadFirst(t *testing.T) {
	c := small(Features{ReadFirst: true})
	c.Geometry.DiesPerChannel = 3
	// The first program's data holds the channel from 45 to 56.
	onChannel := func(readEnds, programEnds int) []timed {
		return []timed{{0, readEnds, read(0, 0)}, {45, 556, program(2)}, {46, programEnds, program(4)}}
	}
	starving := []timed{{0, 511, program(0)}, {1, 511 + passLimit*61 + 511, program(0)}}
	for i := 1; i <= passLimit; i++ {
		starving = append(starving, timed{2, 511 + i*61, read(0, 0)})
	}
	scenarios{
		"on a die":              {{0, 511, program(0)}, {1, 1083, program(0)}, {2, 572, read(0, 0)}},
		"on a channel":          onChannel(66, 577),
		"writes do not starve":  append(starving, timed{2, starving[1].ends + 61, read(0, 0)}),
		"writes keep own order": {{0, 3001, erase(0)}, {1, 3512, program(0)}},
	}.run(t, c)
	c.Features.ReadFirst = false
	play(t, newMedia(t, c), onChannel(77, 567))
}

func TestMultiPlane(t *testing.T) {
	both := program(0).with(func(op *Op) { op.Bytes *= 2 })
	play(t, newMedia(t, small(Features{MultiPlane: true})), []timed{{0, 2 + 20 + 500, both}})
}

func TestSuspension(t *testing.T) {
	background := read(0, 0).with(func(op *Op) { op.Urgent = false })
	scenarios{
		"a program pauses":          {{0, 511 + 20 + 61, program(0)}, {100, 100 + 20 + 61, read(0, 0)}},
		"reads share a pause":       {{0, 511 + 20 + 122, program(0)}, {100, 181, read(0, 0)}, {150, 242, read(0, 1)}},
		"no more than allowed":      {{0, 592, program(0)}, {100, 181, read(0, 0)}, {300, 653, read(0, 0)}},
		"an erase has its own sum":  {{0, 3001 + 2*81, erase(0)}, {100, 181, read(0, 0)}, {300, 381, read(0, 0)}, {500, 3224, read(0, 0)}},
		"not when it would end":     {{0, 511, program(0)}, {495, 572, read(0, 0)}},
		"not before it has loaded":  {{0, 592, program(0)}, {5, 11 + 20 + 61, read(0, 0)}},
		"not for background reads":  {{0, 511, program(0)}, {100, 572, background}},
		"each program starts fresh": {{0, 592, program(0)}, {100, 181, read(0, 0)}, {200, 1184, program(0)}, {700, 781, read(0, 0)}},
	}.run(t, small(Features{ProgramSuspends: 1, EraseSuspends: 2}))
}
