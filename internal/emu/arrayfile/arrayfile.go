// Package arrayfile reads the TOML file that describes an array. A File has the
// stripes' shape and a profile for each member, and gives the array's plan and a
// Report on it.
package arrayfile

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/profile"
	"flashemu/raid"
)

const (
	// formatVersion is that of a file that names none.
	formatVersion = 1
	maxFile       = 256 * units.KiB
	maxMembers    = 1024
)

// A File describes an array.
type File struct {
	raid.Shape
	// ReadAround, if not nil, replaces the layout's own choice.
	ReadAround *bool
	Members    []*profile.Profile
}

// ReadsAround reports whether a read may avoid a slow member by reconstructing its
// chunk from parity. By default a conventional array's reads do not.
func (f *File) ReadsAround() bool {
	if f.ReadAround != nil {
		return *f.ReadAround
	}
	return f.Layout != raid.Symmetric
}

// Plan lays out the array's stripes.
func (f *File) Plan() (*raid.Plan, error) {
	drives := make([]raid.Drive, len(f.Members))
	for i, p := range f.Members {
		drives[i] = raid.Drive{Size: p.Drive.Size, Speed: Speed(p)}
	}
	return raid.NewPlan(f.Shape, drives)
}

// Read reads and checks an array file. Its errors are usage errors.
func Read(path string) (*File, error) {
	f, err := read(path, profile.Load)
	if err != nil {
		return nil, err
	}
	plan, err := f.Plan()
	if err == nil {
		err = plan.Servable()
	}
	if err != nil {
		return nil, usage.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// ReadForPlan is Read for an array that is only planned. Its members and chunks
// may be of sizes that could not be emulated.
func ReadForPlan(path string) (*File, error) {
	return read(path, func(c profile.Choice) (*profile.Profile, error) {
		p, err := profile.Load(c)
		if err == nil || c.Size == 0 {
			return p, err
		}
		if p, unsized := profile.Load(profile.Choice{Profile: c.Profile, Set: c.Set}); unsized == nil {
			p.Drive.Size = c.Size
			return p, nil
		}
		return nil, err
	})
}

func read(path string, load loader) (*File, error) {
	if path == "" {
		return nil, usage.Errorf("--array needs a FILE that lists the drives; 'flashemu layout --help' shows one")
	}
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return nil, usage.Wrap(err)
	}
	return parse(path, text, load)
}

// A loader gives the profile of a choice.
type loader func(profile.Choice) (*profile.Profile, error)

func parse(path string, text []byte, load loader) (*File, error) {
	if !utf8.Valid(text) {
		return nil, usage.Errorf("%s has bytes that are not UTF-8; save it in that encoding", path)
	}
	var tree map[string]any
	if err := toml.Unmarshal(text, &tree); err != nil {
		hint := `words and sizes need quotes, like "64KiB", and each drive starts with [[member]]`
		var syntax *toml.DecodeError
		if errors.As(err, &syntax) {
			line, _ := syntax.Position()
			path, hint = path+":"+strconv.Itoa(line), textfile.Explain(text, line, hint)
		}
		return nil, usage.Errorf("%s: not valid TOML (%s): %w", path, hint, err)
	}
	f := &File{Shape: raid.Shape{Level: 5, Chunk: 64 * units.KiB, Layout: raid.Adaptive}}
	dir, _ := filepath.Split(path) // A member's profile lies beside the array file.
	err := f.fill(tree, dir, load)
	if err == nil {
		_, err = f.Plan()
	}
	if err != nil {
		return nil, usage.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// A key is a setting of a table, and what takes its value.
type key struct {
	name string
	set  func(value any) error
}

// apply gives each value of a table to its key, in the keys' order.
func apply(table map[string]any, keys []key) error {
	values := make(map[string]any)
	for _, name := range slices.Sorted(maps.Keys(table)) {
		if _, twice := values[strings.ToLower(name)]; twice {
			return fmt.Errorf("%.40s is set twice, in different letter case", name)
		}
		values[strings.ToLower(name)] = table[name]
	}
	var names []string
	for _, k := range keys {
		names = append(names, k.name)
		if value, given := values[k.name]; given {
			if err := k.set(value); err != nil {
				return fmt.Errorf("%s: %w", k.name, err)
			}
			delete(values, k.name)
		}
	}
	if len(values) == 0 {
		return nil
	}
	unknown := slices.Min(slices.Collect(maps.Keys(values)))
	if near, ok := usage.Nearest(unknown, names); ok {
		return fmt.Errorf("there is no key %.40q; did you mean %s?", unknown, near)
	}
	return fmt.Errorf("there is no key %.40q here; the keys are %s", unknown, strings.Join(names, ", "))
}

// scalar makes a setter that reads a value as text, whether quoted or not.
func scalar[T any](target *T, convert func(string) (T, error)) func(any) error {
	return func(value any) (err error) {
		switch value.(type) {
		case []any, map[string]any:
			return errors.New("takes one value, not a list or a table")
		}
		*target, err = convert(strings.TrimSpace(fmt.Sprint(value)))
		return err
	}
}

func positive(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return 0, fmt.Errorf("%.40q is not a whole number above 0", text)
	}
	return n, nil
}

func readVersion(text string) (int, error) {
	if text != strconv.Itoa(formatVersion) {
		return 0, fmt.Errorf("%.40s is not one that this build reads; it reads %d", text, formatVersion)
	}
	return formatVersion, nil
}

func readLayout(text string) (raid.Layout, error) {
	word, err := units.ParseChoice(text, string(raid.Symmetric), string(raid.Static), string(raid.Adaptive))
	return raid.Layout(word), err
}

func readSwitch(text string) (*bool, error) {
	word, err := units.ParseChoice(text, "true", "false")
	return new(word == "true"), err
}

func readSize(text string) (int64, error) {
	n, err := units.ParseAligned(text)
	if err == nil && n == 0 {
		err = errors.New("0 is no drive; use a size like \"100GiB\"")
	}
	return n, err
}

func (f *File) fill(tree map[string]any, dir string, load loader) error {
	var tables []any
	err := apply(tree, []key{
		{"format_version", scalar(new(int), readVersion)},
		{"level", scalar(&f.Level, positive)},
		{"width", scalar(&f.Width, positive)},
		{"chunk", scalar(&f.Chunk, units.ParseSize)},
		{"layout", scalar(&f.Layout, readLayout)},
		{"read_around", scalar(&f.ReadAround, readSwitch)},
		{"member", func(value any) error { tables, _ = value.([]any); return nil }},
	})
	if err != nil {
		return err
	}
	if len(tables) == 0 {
		return errors.New("there are no members; start each drive with the line [[member]]")
	}
	for _, table := range tables {
		if err := f.add(table, dir, load); err != nil {
			return fmt.Errorf("member %d: %w", len(f.Members), err)
		}
	}
	if f.Width == 0 { // The paper's 2+1 and 4+2.
		f.Width = map[int]int{5: 3, 6: max(min(6, len(f.Members)), 4)}[f.Level]
	}
	return nil
}

func (f *File) add(value any, dir string, load loader) error {
	table, ok := value.(map[string]any)
	if !ok {
		return errors.New("is not a table; start each drive with the line [[member]]")
	}
	var choice profile.Choice
	count := 1
	err := apply(table, []key{
		{"profile", scalar(&choice.Profile, func(name string) (string, error) { return name, nil })},
		{"size", scalar(&choice.Size, readSize)},
		{"count", scalar(&count, positive)},
		{"set", func(value any) error {
			list, ok := value.([]any)
			if !ok {
				list = []any{value}
			}
			for _, item := range list {
				pair, ok := item.(string)
				if !ok {
					return errors.New(`takes a list of strings, like ["timing.read=80us"]`)
				}
				choice.Set = append(choice.Set, pair)
			}
			return nil
		}},
	})
	if err != nil {
		return err
	}
	if count > maxMembers-len(f.Members) {
		return fmt.Errorf("an array has at most %d members", maxMembers)
	}
	if _, builtin := profile.Builtin(choice.Profile); !builtin && choice.Profile != "" && !filepath.IsAbs(choice.Profile) {
		choice.Profile = dir + choice.Profile
	}
	p, err := load(choice)
	if err != nil {
		// The profile's errors speak of the command line.
		return errors.New(strings.NewReplacer("--size: ", "", "--set", "set").Replace(err.Error()))
	}
	if err := CheckMember(p); err != nil {
		return err
	}
	f.Members = append(f.Members, slices.Repeat([]*profile.Profile{p}, count)...)
	return nil
}

// CheckMember says why a drive cannot be in an array, if it cannot.
func CheckMember(p *profile.Profile) error {
	if p.HasMemory() {
		return usage.Errorf("memory.cache_size is for a single drive, and an array's member cannot have it")
	}
	if p.Variant() {
		return usage.Errorf("a capacity-variant drive cannot be in an array, whose stripes need every member to keep its size; set ftl.capacity=fixed")
	}
	return nil
}
