package profile

import (
	"errors"
	"fmt"
	"strings"

	"flashemu/cvss"
	"flashemu/internal/base/usage"
)

// revisable lists the keys that a drive's L2P map and wear do not depend on. An
// entry that ends in a dot is a whole TOML table. A key that is not listed cannot
// change once the drive is made.
var revisable = []string{
	"name", "description", "timing.", "backend.", "controller.", "link.", "buffer.",
	"ftl.map_cache", "ftl.gc", "ftl.allocation", "ftl.wear_leveling", "cvss.", "remap.entry_time",
	"wear.endurance", "wear.refresh_days", "wear.read_reclaim", "errors.", "ecc.",
	"memory.cache_size", "memory.ways", "memory.prefetch", "memory.writeback_buffer",
	"memory.access_time", "memory.bandwidth", "memory.fault_time",
}

// Revisable reports whether a key may change on a drive that is in use.
func Revisable(key string) bool {
	if key == "backend.multi_plane" { // It decides which die a page lies on.
		return false
	}
	for _, name := range revisable {
		if key == name || strings.HasSuffix(name, ".") && strings.HasPrefix(key, name) {
			return true
		}
	}
	return false
}

// Revised gives a stored profile with further settings, each as key=value. It
// refuses those that are not Revisable.
func (p *Profile) Revised(settings []string) (*Profile, error) {
	revised, err := p.revised(settings)
	return revised, usage.Wrap(err)
}

func (p *Profile) revised(settings []string) (*Profile, error) {
	revised, err := parse("the image's profile", p.TOML())
	if err != nil {
		return nil, err
	}
	if policy, ok := p.Drive.Policy.(cvss.Policy); ok {
		revised.cvss = policy // It may have been changed while the drive ran.
	}
	revised.layer++
	for _, pair := range settings {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, fmt.Errorf("--set %q is not key=value; write it like timing.read=80us", pair)
		}
		if err := revised.set(key, strings.Trim(value, `"' `), "--set"); err != nil {
			return nil, err
		}
		if key = strings.ToLower(strings.TrimSpace(key)); !Revisable(key) {
			return nil, fmt.Errorf("--set: %s cannot change in a copy, because the drive's layout or its wear so far rests on it; give it to 'flashemu create'", key)
		}
	}
	if revised.HasMemory() != p.HasMemory() {
		return nil, errors.New("--set: memory.cache_size cannot add or remove the cache in a copy, because the drive's layout rests on it; give it to 'flashemu create'")
	}
	return revised, revised.validate()
}
