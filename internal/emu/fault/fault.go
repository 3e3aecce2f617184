// Package fault makes a stack go wrong on request. A [Fault] is one change, in the words
// of 'ctl CONTROL fault', and the table in kinds.go defines them all. An [Injector] is a
// device in front of the stack's top layer, or of an array's member, and keeps the faults
// in force there. A [Set] is all the injectors of a stack, and plays a [Scenario] of
// timed faults on them.
package fault

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"flashemu/internal/base/units"
)

// A Fault is one change to a stack's faults, and the control socket's form of that. With
// no Kind and no Clear it changes nothing.
type Fault struct {
	Kind string `json:"kind,omitempty"`
	// Clear takes away the faults of that kind, or of every kind.
	Clear bool `json:"clear,omitempty"`
	// Member picks one drive of an array.
	Member *int `json:"member,omitempty"`

	Factor float64 `json:"factor,omitempty"`
	// Over is how long a ramp takes to reach Factor.
	Over   time.Duration `json:"over_ns,omitempty"`
	Die    int           `json:"die,omitempty"`
	Stall  time.Duration `json:"stall_ns,omitempty"`
	Every  time.Duration `json:"every_ns,omitempty"`
	Offset int64         `json:"offset,omitempty"`
	Length int64         `json:"length,omitempty"`
	Heal   bool          `json:"heal,omitempty"`
	Days   float64       `json:"days,omitempty"`
	Share  float64       `json:"share,omitempty"`
	Delay  time.Duration `json:"delay_ns,omitempty"`
}

const (
	clearWord  = "clear"
	memberFlag = "--member"
)

// Parse reads the words that follow 'ctl CONTROL fault', in any letter case.
func Parse(words []string) (f Fault, err error) {
	if words, f.Member, err = cutMember(words); err != nil || len(words) == 0 {
		return f, err
	}
	name, words := strings.ToLower(words[0]), words[1:]
	if name == clearWord {
		if f.Clear = true; len(words) > 1 {
			return f, errors.New("clear takes one kind of fault, or none for all")
		}
		f.Kind = strings.ToLower(strings.Join(words, ""))
		return f, nil
	}
	k, err := kindNamed(name)
	if err != nil {
		return f, err
	}
	f.Kind = k.name
	return f, k.parse(&f, words)
}

// cutMember takes --member N out of the words.
func cutMember(words []string) (rest []string, member *int, err error) {
	for i := 0; i < len(words); i++ {
		flag, value, joined := strings.Cut(words[i], "=")
		if !strings.EqualFold(flag, memberFlag) {
			rest = append(rest, words[i])
			continue
		}
		if !joined && i+1 < len(words) {
			i++
			value = words[i]
		}
		n, err := units.ParseCount(value)
		if err != nil || member != nil {
			return nil, nil, fmt.Errorf("%s takes the number of one member, counted from 0", memberFlag)
		}
		member = new(int(n))
	}
	return rest, member, nil
}

// On gives f for a member that a flag has named, or f itself for nil.
func (f Fault) On(member *int) (Fault, error) {
	if member != nil && f.Member != nil {
		return f, fmt.Errorf("%s is given twice; a fault is for one member, or for the whole array", memberFlag)
	} else if member != nil {
		f.Member = member
	}
	return f, nil
}

// String gives the words that Parse reads.
func (f Fault) String() string {
	words := []string{f.Kind}
	if k := kindOf[f.Kind]; f.Clear {
		words = []string{clearWord, f.Kind}
	} else if k != nil {
		words = k.words(f)
	}
	if f.Member != nil {
		words = append(words, memberFlag, fmt.Sprint(*f.Member))
	}
	return strings.Join(slices.DeleteFunc(words, func(word string) bool { return word == "" }), " ")
}

// Steady reports whether a drive behaves alike from the moment that it has f.
func (f Fault) Steady() bool { return f.Over == 0 && f.Stall == 0 }

// A Lack is what a run does without, and what some faults need if they are to show.
type Lack uint8

const (
	// Timing is missing under --timing off.
	Timing Lack = iota + 1
	// Contents are missing in a simulation.
	Contents
)

// Warnings says so if f will not show in a run with that lack.
func (f Fault) Warnings(lack Lack) []string {
	switch k := kindOf[f.Kind]; {
	case f.Clear || k == nil || k.needs != lack:
		return nil
	case lack == Timing:
		return []string{fmt.Sprintf("under --timing off no reply waits for its time, so clients will not notice %s; serve without that, or use hang", f.Kind)}
	}
	return []string{fmt.Sprintf("sim moves no contents, so %s changes nothing in it; inject that into a served drive", f.Kind)}
}
