package modeltest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
)

// A process is one run of the server.
type process struct {
	loop  *loop
	stack *stack.Stack
	verbs control.Verbs
	// ctx ends when it is to stop.
	ctx  context.Context
	stop context.CancelFunc
	// failures is the disk's count when it started.
	failures int

	inFlight        []*request
	verbRuns, aging bool
	unreadable      []control.Range
	unwritable      control.Range
	// cutting is set from when a power cut is asked for until the ledgers allow for it.
	cutting bool
	// dying is set while it winds down after a crash, when nothing that it does counts.
	dying bool
}

func (h *history) path() string { return filepath.Join(h.dir, "image") }

func (h *history) stat() result.Stat { return h.stack.Stat(false) }

func (h *history) diskHasFailed() bool { return h.disk.failures > h.failures }

func (h *history) idle() bool { return len(h.inFlight) == 0 && !h.verbRuns && !h.aging }

func (h *history) drain() { h.await("the end of all requests and verbs", h.idle) }

func (h *history) newProcess() {
	h.process = &process{loop: &loop{h: h, lag: pick(h, 2, 30, 1000)}, verbs: control.Verbs{}, failures: h.disk.failures}
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.disk.pause = h.loop.pause
}

func (h *history) serve(s *stack.Stack) {
	h.stack, h.loop.queue = s, s.Queue
	if canCut(h) {
		s.EnablePowerLoss(sector)
	}
	s.Image.ServeOn(h.loop)
	s.AddVerbs(h.verbs, h.loop)
}

func (h *history) create(p plan) {
	h.plan = p
	h.newProcess()
	im, err := image.Temporary(image.Scratch), error(nil)
	if p.image {
		im, err = image.Create(h.path())
		h.must("create", err)
	}
	s, err := stack.New(im, p.Plan)
	h.must("create", err)
	h.must("precondition", s.Precondition(h.ctx, p.precondition, func(float64) {}))
	c := s.Drives[0].Config()
	h.size, h.savedSize, h.unit = s.Size(), s.Size(), cmp.Or(c.MappingUnit, c.Flash.Geometry.PageSize)
	h.contents, h.inUse = newLedger(h.size/sector), newLedger((h.size+h.unit-1)/h.unit)
	if !p.image {
		h.serve(s)
		return
	}
	h.must("create", s.Close())
	h.open()
}

// open must succeed unless the host's disk fails.
func (h *history) open() {
	for {
		h.newProcess()
		s, err := stack.Open(h.path(), image.ReadWrite)
		h.note("open: %v", err)
		if err == nil {
			h.serve(s)
		}
		if h.noticeCrash(); err == nil {
			break
		}
		h.excuse("open", err, h.diskHasFailed())
		h.disk.mend()
	}
	if size := h.stack.Size(); size < h.size || size > h.savedSize {
		h.failf("the size is %d, and should be from %d to %d", size, h.size, h.savedSize)
	}
	if h.elastic && !isElastic(h) {
		h.failf("the elastic volume is gone")
	}
	h.size = h.stack.Size()
	h.counters.opened(h)
}

// end stops the process as the server does, with background work still under way.
func (h *history) end(last func() error) (err error) {
	h.loop.yield(h.stop)
	h.drain()
	if isElastic(h) && !h.elastic {
		h.counters.allowPieces() // The next process may have no volume.
	}
	if h.loop.stopped { // It crashed as it closed.
		last = func() error { return nil }
	}
	h.loop.stopped = true
	h.await("the last tasks", func() bool { return len(h.loop.posted) == 0 })
	h.loop.queue = nil
	h.loop.Go(func() { err = last() })
	h.await("the end of the process", func() bool { return h.loop.running == 0 })
	return err
}

// restart must change nothing that stat shows, but for what ends with a server.
func (h *history) restart() {
	refusals := h.disk.refusals
	var before result.Stat
	err := h.end(func() error {
		defer func() { before = h.stat() }()
		return h.stack.Close()
	})
	h.note("close: %v", err)
	if h.excuse("close", err, h.diskHasFailed() || h.disk.refusals > refusals); err != nil {
		h.counters.crashed()
		h.open()
		return
	}
	h.savedSize, h.counters.saved = h.size, h.counters.least
	h.contents.durable, h.inUse.durable = h.contents.tick(), h.inUse.tick()
	h.inspect()
	h.open()
	if before, after := lasting(before), lasting(h.stat()); !reflect.DeepEqual(before, after) {
		h.failf("a restart changed\n%+v to\n%+v", before, after)
	}
}

// lasting is the part of a stat that an image keeps exactly.
func lasting(s result.Stat) result.Stat {
	kept := result.Stat{SizeBytes: s.SizeBytes, CapacityBytes: s.CapacityBytes, HostReads: s.HostReads}
	if !slices.ContainsFunc(s.Members, isOut) { // The wear of a failed member may go with it.
		kept.HostWrites, kept.FlashBytesByCause, kept.EraseCount = s.HostWrites, s.FlashBytesByCause, s.EraseCount
	}
	return kept
}

// inspect may read the image as stat and export do, or give it to recover, which must
// find nothing damaged.
func (h *history) inspect() {
	if h.disk.inTrouble() || h.disk.onCrash != nil || !h.oneIn(3) {
		return
	}
	mode := pick(h, image.ReadOnly, image.Extract, image.Extract, image.Salvage)
	h.note("inspect in mode %d", mode)
	s, err := stack.Open(h.path(), mode)
	h.must("inspect", err)
	tornMap := func(loss string) bool {
		return h.seen["crashes by "+powerLoss] > 0 && strings.Contains(loss, "/map was damaged (the checksum")
	}
	if len(slices.DeleteFunc(slices.Clone(s.Image.Losses), tornMap)) > 0 && h.disk.failures == 0 && !slices.ContainsFunc(s.Stat(false).Members, isOut) {
		h.failf("recover found %q", s.Image.Losses)
	}
	if mode == image.Extract {
		h.checkExport(s)
	}
	h.must("inspect", s.Close())
}

// The ways to crash.
const (
	kill      = "kill"
	powerLoss = "power loss"
)

var errCrashed = errors.New("the process has crashed")

// crashSoon has the process crash now, or in the midst of some later change to the disk.
func (h *history) crashSoon(how string) {
	if h.oneIn(4) {
		h.crashNow(how)
	} else {
		h.crashAfter(h.IntN(1<<h.IntN(11)), how)
	}
}

func (h *history) crashNow(how string) {
	h.crashAfter(0, how)
	h.disk.crash()
	h.noticeCrash()
}

func (h *history) crashAfter(changes int, how string) {
	h.disk.changesLeft = changes
	h.disk.onCrash = func() {
		h.note("crash: %s", how)
		// Its files are out of reach through the disk, and now by their paths too.
		h.crashedBy = how
		check(os.Rename(h.path(), h.path()+".crashed"))
	}
}

// tornSave loses power while unflushed writes are on their way to their places.
func (h *history) tornSave() {
	h.traffic()
	h.drain()
	h.crashAfter(h.IntN(1<<h.IntN(8)), powerLoss)
	h.save()
	h.awaitVerb()
}

// failedFlush is a chain that chance would seldom make: what the next process shows
// after a failed sync, and then flushes, must outlast the host's cache.
func (h *history) failedFlush() {
	h.disk.fails = func(call string, _ *file) bool { return call == "sync" }
	h.traffic()
	h.flush()
	h.drain()
	if h.disk.mend(); h.oneIn(2) {
		h.restart()
	} else {
		h.survive(func() { h.crashNow(kill) })
	}
	h.check()
	h.flush()
	h.drain()
	h.crashNow(powerLoss)
}

// noticeCrash abandons the present step if the process has crashed.
func (h *history) noticeCrash() {
	if h.disk.crashed && !h.dying {
		panic(errCrashed)
	}
}

// survive runs f, and recovers from any crash in it or in the recovery.
func (h *history) survive(f func()) {
	defer func() {
		if cause := recover(); cause == errCrashed { //nolint:errorlint // It is never wrapped.
			h.survive(h.recoverCrash)
		} else if cause != nil {
			panic(cause)
		}
	}()
	f()
	h.noticeCrash()
}

func (h *history) recoverCrash() {
	h.dying = true
	h.seen[fmt.Sprint("crashes by ", h.crashedBy)]++
	var tokens []checkpoint
	if h.stack != nil {
		tokens = h.abandon()
	}
	check(errors.Join(os.RemoveAll(h.path()), os.Rename(h.path()+".crashed", h.path())))
	if h.disk.crashed = false; h.crashedBy == powerLoss {
		h.disk.losePower()
	}
	h.unproven = append(h.unproven, h.contents.crash(h.crashedBy == powerLoss || h.cutting)...)
	h.inUse.crash(h.crashedBy == powerLoss || h.cutting)
	h.counters.crashed()
	h.newProcess()
	if h.inspect(); h.oneIn(5) {
		h.crashSoon(pick(h, kill, powerLoss))
	}
	h.open()
	for _, c := range tokens {
		if !h.hasToken(c) {
			h.failf("the crash lost checkpoint %s", c.token)
		}
	}
	if len(h.unproven) > 0 || h.oneIn(2) {
		h.check()
	}
}

// abandon frees what a crashed process holds. It gives the checkpoints that it has not
// let expire.
func (h *history) abandon() []checkpoint {
	_ = h.end(func() error { h.stack.Image.Abandon(); return nil })
	return slices.DeleteFunc(slices.Clone(h.checkpoints), func(c checkpoint) bool { return !h.hasToken(c) })
}

// finish checks the stack once all trouble is over, and again after a restart.
func (h *history) finish() {
	h.disk.onCrash = nil
	h.disk.mend()
	h.check()
	if isImage(h) {
		h.restart()
	}
	if isArray(h) {
		h.heal()
	}
	h.check()
	h.must("the last close", h.end(h.stack.Close))
}
