// Package profile turns what the user asks for, a Choice, into a checked
// Profile. Settings come in layers, each over the last: a built-in drive, a file
// based on it, and the command line.
package profile

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flashemu/cvss"
	"flashemu/ftl"
	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// Default is the built-in drive on which every other profile is based.
const Default = "tlc"

const (
	// MaxFile is the longest profile. It also bounds how deep TOML can nest.
	MaxFile = 64 * units.KiB
	// minSuperblocks keeps GC's reserve of free superblocks a small part of the
	// over-provisioning, as on a real drive.
	minSuperblocks = 512
)

//go:embed builtin/*.toml
var builtin embed.FS

// A Profile is every setting of one drive.
type Profile struct {
	Name, Description string
	Drive             ftl.Config
	// Shortened says that the blocks were shortened to suit a small size.
	Shortened bool

	// origins says where each key was last set, and layer counts the layers.
	origins map[string]origin
	layer   int
	// capacity and cvss make the Drive's Policy.
	capacity string
	cvss     cvss.Policy
	// builtinLayer is the last layer that came from a built-in drive; later ones are
	// the user's. builtinCVSS and builtinMemory are the values at that layer.
	builtinLayer int
	builtinCVSS  cvss.Policy

	memory, builtinMemory memorySettings
}

// An origin is where the user wrote a setting.
type origin struct {
	layer int
	// source prefixes an error about the setting: "drive.toml:12" or "--set".
	source, value string
}

// A Choice is a drive as the DRIVE flags, or an array's member, describe it.
type Choice struct {
	// Profile is a built-in drive's name or a file; empty means Default.
	Profile string
	// Size replaces the profile's if it is not 0.
	Size int64
	// Set holds further settings, each as key=value.
	Set []string
}

// Load gives the profile of a choice. Its errors are usage errors.
func Load(c Choice) (*Profile, error) {
	p, err := load(c)
	return p, usage.Wrap(err)
}

func load(c Choice) (*Profile, error) {
	p, err := find(c.Profile)
	if err != nil {
		return nil, err
	}
	p.layer++
	if c.Size != 0 {
		if err := p.set("size", units.ExactSize(c.Size), "--size"); err != nil {
			return nil, err
		}
	}
	for _, pair := range c.Set {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("--set %q is not key=value; write it like timing.read=80us", pair)
		}
		if err := p.set(key, strings.Trim(value, `"' `), "--set"); err != nil {
			return nil, err
		}
	}
	p.shortenBlocks()
	return p, p.validate()
}

// Parse reads and checks a profile's text, as it stands. file names it in errors.
func Parse(file string, text []byte) (*Profile, error) {
	p, err := parse(file, text)
	if err == nil {
		err = p.validate()
	}
	return p, usage.Wrap(err)
}

// find reads a built-in drive, or else a file.
func find(name string) (*Profile, error) {
	if name == "" {
		name = Default
	}
	if text, ok := Builtin(name); ok {
		p, err := parse(strings.ToLower(name), text)
		if err == nil {
			p.builtinLayer, p.builtinCVSS, p.builtinMemory = p.layer, p.cvss, p.memory
		}
		return p, err
	}
	text, err := textfile.Read(name, MaxFile)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("profile %q is neither a file nor a built-in drive (%s)", name, strings.Join(Names(), ", "))
	}
	if err != nil {
		return nil, err
	}
	return parse(name, text)
}

// Builtin gives the commented TOML of a built-in drive.
func Builtin(name string) ([]byte, bool) {
	text, err := builtin.ReadFile("builtin/" + strings.ToLower(name) + ".toml")
	return text, err == nil
}

// Names lists the built-in drives.
func Names() []string {
	names, _ := fs.Glob(builtin, "builtin/*.toml") // The pattern is sound.
	for i, file := range names {
		names[i] = stem(file)
	}
	return names
}

func stem(file string) string { return strings.TrimSuffix(filepath.Base(file), filepath.Ext(file)) }

// validate checks the settings together, and says where a wrong one was written.
func (p *Profile) validate() error {
	err := p.applyCapacity()
	if err == nil {
		err = p.checkMemory()
	}
	if err == nil {
		err = p.Built().Validate()
	}
	var wrong *usage.SettingError
	if !errors.As(err, &wrong) {
		return err
	}
	at, given := p.origins[wrong.Key]
	if !given {
		return err
	}
	if built := p.Built().Size; wrong.Key == "size" && built != p.Drive.Size {
		at.value += fmt.Sprintf(", which memory.history makes a drive of %s,", units.Size(built))
	}
	return fmt.Errorf("%s: %s = %s %s", at.source, wrong.Key, at.value, wrong.Problem)
}

// shortenBlocks lowers the pages per block when a size or geometry would leave too
// few superblocks, unless pages_per_block was set along with it.
func (p *Profile) shortenBlocks() {
	const key = "geometry.pages_per_block"
	reshaped := false
	for name, at := range p.origins {
		reshaped = reshaped || at.layer > p.origins[key].layer && (name == "size" || strings.HasPrefix(name, "geometry."))
	}
	g := &p.Drive.Flash.Geometry
	if !reshaped || p.Drive.Flash.Validate() != nil {
		return
	}
	row := float64(g.Dies()*g.PlanesPerDie) * float64(g.PageSize)
	pages := float64(p.Built().Size) * (1 + p.Drive.Overprovision) / row / minSuperblocks
	// The margin keeps a rounding error from costing a page.
	if pages += 1e-6; pages < float64(g.PagesPerBlock) {
		g.PagesPerErase = max(g.PagesPerErase, g.PagesPerBlock)
		g.PagesPerBlock = int(max(1, pages))
		p.Shortened = true
	}
}

// Layout describes the drive's geometry in a line.
func (p *Profile) Layout() string {
	g := p.Drive.Flash.Geometry
	return fmt.Sprintf("%d channels × %d dies × %d planes × %d blocks × %d pages of %s",
		g.Channels, g.DiesPerChannel, g.PlanesPerDie, p.Built().Superblocks(), g.PagesPerBlock, units.ExactSize(g.PageSize))
}

// SetsSize reports whether the size is among the settings that c changes.
func (c Choice) SetsSize() bool {
	return slices.ContainsFunc(c.Set, func(pair string) bool {
		key, _, _ := strings.Cut(pair, "=")
		return strings.EqualFold(strings.TrimSpace(key), "size")
	})
}
