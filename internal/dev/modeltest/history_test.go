package modeltest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"

	"flashemu/internal/emu/stack"
)

// A step is one kind of thing that happens to a stack. It may leave work in flight,
// which the next steps then meet.
type step struct {
	name   string
	weight int
	// fits is nil for a step that any stack takes.
	fits func(*history) bool
	take func(*history)
}

var steps = []step{
	{"traffic", 30, nil, (*history).traffic},
	{"hot spot", 5, nil, (*history).hotSpot},
	{"bad request", 1, nil, (*history).badRequest},
	{"flush", 5, nil, (*history).flush},
	{"check", 4, nil, (*history).check},
	{"map contents", 1, nil, (*history).mapContents},

	{"save", 4, isImage, (*history).save},
	{"age", 4, nil, (*history).age},
	{"slow", 1, nil, (*history).slow},
	{"unreadable", 1, nil, (*history).makeUnreadable},
	{"write error", 1, nil, (*history).makeUnwritable},
	{"hang", 1, nil, (*history).hang},
	{"power cut", 5, canCut, (*history).cutPower},
	{"member's power cut", 3, func(h *history) bool { return canCut(h) && isArray(h) }, (*history).cutMember},
	{"discard", 2, nil, (*history).discard},
	{"remap", 4, isBare, (*history).remap},
	{"shrink", 2, isBare, (*history).shrink},
	{"elastic", 3, isVariant, (*history).makeElastic},
	{"shrink elastic", 10, isElastic, (*history).shrinkElastic},
	{"retire", 1, isVariant, (*history).retire},
	{"checkpoint", 8, isMemory, (*history).checkpoint},
	{"rollback", 5, isMemory, (*history).rollback},
	{"fail", 4, isArray, (*history).failMember},
	{"replace", 5, isArray, (*history).replace},
	{"scrub", 2, isArray, (*history).scrub},

	{"restart", 2, isImage, (*history).restart},
	{"kill", 4, isImage, func(h *history) { h.crashSoon(kill) }},
	{"power loss", 4, isImage, func(h *history) { h.crashSoon(powerLoss) }},
	{"torn save", 2, isImage, (*history).tornSave},
	{"failed flush", 1, isImage, (*history).failedFlush},
	{"full disk", 2, nil, func(h *history) { h.note("%s", h.disk.fill()) }},
	{"failing disk", 1, nil, func(h *history) { h.note("%s", h.disk.startFailing()) }},
	{"mend disk", 10, func(h *history) bool { return h.disk.inTrouble() }, func(h *history) { h.disk.mend() }},
}

func isImage(h *history) bool   { return h.plan.image }
func isArray(h *history) bool   { return h.plan.Array != nil }
func isMemory(h *history) bool  { return h.stack.Drives[0].Profile.HasMemory() }
func isVariant(h *history) bool { return h.stack.Drives[0].Profile.Variant() }
func isElastic(h *history) bool { return isVariant(h) && h.stat().Volume != nil }
func isBare(h *history) bool    { return !isArray(h) && !isMemory(h) && !isElastic(h) }

// A history is one stack's life, and all that is known of what it must hold.
type history struct {
	dice
	seed uint64
	dir  string
	plan plan
	disk *disk
	*process

	// contents has a stamp for each sector. inUse has 1 for each mapping unit that the
	// host has written and not trimmed.
	contents, inUse *ledger
	unit            int64
	checkpoints     []checkpoint
	// size is the least that the stack may have, and savedSize the most after a crash.
	size, savedSize int64
	counters        counters
	// loadInUse is set while a variant drive may count aging's load as the host's data.
	loadInUse bool
	// elastic is set once the stack has been reported to be so. lostVolume says that one
	// whose map was never saved may have taken written zeros out of use.
	elastic, lostVolume bool
	// pastParity is set once an array may have lost more than its parity covers.
	pastParity bool
	// failed has the members whose failure has been reported done.
	failed map[int]bool

	// crashedBy is how the last process ended, and unproven the changes that it left half done.
	crashedBy string
	unproven  []*change

	events  []string
	seen    map[string]int
	failure any
}

func newHistory(seed uint64, dir string) *history {
	h := &history{dice: newDice(seed, 0), seed: seed, dir: dir, failed: map[int]bool{}, seen: map[string]int{}}
	h.disk = newDisk(newDice(seed, 1), dir)
	return h
}

// run makes the stack and takes random steps. Each history leaves out some kinds, so
// that the others go deeper.
func (h *history) run(p plan) {
	h.create(p)
	var deck []step
	for i, s := range steps {
		if i == 0 || !h.oneIn(4) {
			deck = append(deck, slices.Repeat([]step{s}, s.weight)...)
		}
	}
	for range pick(h, 20, 60, 150) {
		if s := pick(h, deck...); s.fits == nil || s.fits(h) {
			h.take(s)
		}
	}
	h.finish()
}

// take also starts the next process, if this one has crashed meanwhile.
func (h *history) take(s step) {
	h.note("%s", s.name)
	h.seen[s.name]++
	h.survive(func() {
		s.take(h)
		h.pass(h.IntN(1 << h.IntN(9)))
	})
}

func (h *history) note(format string, args ...any) {
	h.events = append(h.events, fmt.Sprintf(format, args...))
}

var errFailed = errors.New("the history has failed")

// failf ends the history, from any goroutine.
func (h *history) failf(format string, args ...any) {
	if h.failure == nil {
		h.failure = fmt.Sprintf(format, args...)
	}
	panic(errFailed)
}

func (h *history) must(what string, err error) {
	if err != nil {
		h.failf("%s: %v", what, err)
	}
}

// guard makes a failure of any panic in f.
func (h *history) guard(f func()) {
	defer func() {
		if cause := recover(); cause != nil && h.failure == nil {
			h.failure = fmt.Sprintf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	f()
}

// A plan is a stack to make.
type plan struct {
	stack.Plan
	image        bool
	precondition string
	text         string
}

// dice are a stream of random choices.
type dice struct{ *rand.Rand }

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d interface{ IntN(int) int }, values ...T) T { return values[d.IntN(len(values))] }
