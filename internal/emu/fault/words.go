package fault

import (
	"fmt"
	"strings"
	"time"

	"flashemu/internal/base/units"
)

// An argument is one word of a fault, and the field that holds it.
type argument struct {
	name  string
	read  func(f *Fault, word string) error
	write func(f Fault) string
	copy  func(to *Fault, from Fault)
}

func field[T any](name string, at func(*Fault) *T, parse func(string) (T, error), format func(T) string) argument {
	return argument{
		name: name,
		read: func(f *Fault, word string) (err error) {
			*at(f), err = parse(word)
			return err
		},
		write: func(f Fault) string { return format(*at(&f)) },
		copy:  func(to *Fault, from Fault) { *at(to) = *at(&from) },
	}
}

func duration(name string, at func(*Fault) *time.Duration) argument {
	return field(name, at, units.ParseDuration, time.Duration.String)
}

func plain[T any](v T) string { return fmt.Sprint(v) }

// amount reads a number that may carry its unit, like 10x or 30d.
func amount(unit, what string) func(string) (float64, error) {
	return func(word string) (float64, error) {
		v, err := units.ParseFraction(strings.TrimSuffix(strings.ToLower(word), unit))
		if err != nil {
			return 0, fmt.Errorf("%.40q is not %s; write it like 10 or 10%s", word, what, unit)
		}
		return v, nil
	}
}

func parseDie(word string) (int, error) {
	n, err := units.ParseCount(word)
	return int(n), err
}

var (
	factorArg = field("FACTOR", func(f *Fault) *float64 { return &f.Factor }, amount("x", "a factor"), plain)
	dieArg    = field("DIE", func(f *Fault) *int { return &f.Die }, parseDie, plain)
	daysArg   = field("DAYS", func(f *Fault) *float64 { return &f.Days }, amount("d", "a number of days"), plain)
	shareArg  = field("SHARE", func(f *Fault) *float64 { return &f.Share }, units.ParseFraction, plain)
	stallArg  = duration("DURATION", func(f *Fault) *time.Duration { return &f.Stall })
	periodArg = duration("PERIOD", func(f *Fault) *time.Duration { return &f.Every })
	delayArg  = duration("DURATION", func(f *Fault) *time.Duration { return &f.Delay })
	rangeArgs = []argument{
		field("OFFSET", func(f *Fault) *int64 { return &f.Offset }, units.ParseAligned, units.ExactSize),
		field("LENGTH", func(f *Fault) *int64 { return &f.Length }, units.ParseAligned, units.ExactSize),
	}
)

// An option is a keyword that may follow a kind's arguments, with a value if that has a name.
type option struct {
	keyword, help string
	value         argument
	given         func(f Fault) bool
}

var (
	overOption = &option{
		keyword: "over", help: "it gets there gradually, from the factor in force",
		value: duration("DURATION", func(f *Fault) *time.Duration { return &f.Over }),
		given: func(f Fault) bool { return f.Over != 0 },
	}
	healOption = &option{
		keyword: "heal", help: "a write or trim makes its sectors readable again",
		value: field("", func(f *Fault) *bool { return &f.Heal }, func(string) (bool, error) { return true, nil }, func(bool) string { return "" }),
		given: func(f Fault) bool { return f.Heal },
	}
)

func (o *option) form() string { return strings.TrimSpace(o.keyword + " " + o.value.name) }

// form is how the kind is written, without its option.
func (k *kind) form() string {
	words := []string{k.name}
	for _, a := range k.args {
		words = append(words, a.name)
	}
	if k.memberOnly {
		words = append(words, memberFlag, "N")
	}
	return strings.Join(words, " ")
}

func (k *kind) fullForm() string {
	if k.option == nil {
		return k.form()
	}
	return fmt.Sprintf("%s [%s]", k.form(), k.option.form())
}

// parse reads the words that follow the kind's name.
func (k *kind) parse(f *Fault, words []string) error {
	rest := words[min(len(k.args), len(words)):]
	optioned := k.option != nil && len(rest) == len(strings.Fields(k.option.form())) && strings.EqualFold(rest[0], k.option.keyword)
	if len(words) != len(k.args) && !optioned {
		return fmt.Errorf("write this fault as: %s", k.fullForm())
	}
	for i, a := range k.args {
		if err := a.read(f, words[i]); err != nil {
			return err
		}
	}
	if optioned {
		return k.option.value.read(f, rest[len(rest)-1])
	}
	return nil
}

func (k *kind) words(f Fault) []string {
	words := []string{k.name}
	for _, a := range k.args {
		words = append(words, a.write(f))
	}
	if o := k.option; o != nil && o.given(f) {
		words = append(words, o.keyword, o.value.write(f))
	}
	return words
}

// own gives f without the fields of other kinds, which a client of the control socket may send.
func (k *kind) own(f Fault) Fault {
	kept := Fault{Kind: f.Kind}
	for _, a := range k.args {
		a.copy(&kept, f)
	}
	if k.option != nil {
		k.option.value.copy(&kept, f)
	}
	return kept
}

// Help has a line for each way to write a fault: the prefix and the form, a tab, and what
// it does.
func Help(prefix string) string {
	var text strings.Builder
	for _, k := range kinds {
		fmt.Fprintf(&text, "%s%s\t%s\n", prefix, k.form(), k.help)
		if k.option != nil {
			fmt.Fprintf(&text, "%*s... %s\t%s\n", len(prefix), "", k.option.form(), k.option.help)
		}
	}
	return text.String()
}

func kindNamed(name string) (*kind, error) {
	if k := kindOf[name]; k != nil {
		return k, nil
	}
	var forms []string
	for _, k := range kinds {
		forms = append(forms, k.fullForm())
	}
	return nil, fmt.Errorf("there is no fault %.40q; a fault is one of: %s, %s [KIND]", name, strings.Join(forms, ", "), clearWord)
}
