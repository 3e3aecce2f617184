package profile

import (
	"strings"

	"flashemu/cvss"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// The values of ftl.capacity.
const (
	fixed   = "fixed"
	variant = "variant"
)

// implied is what ftl.capacity = variant means for the keys that the user has not
// set.
var implied = [][2]string{{"ftl.wear_leveling", "none"}, {"ftl.gc", "score"}, {"ftl.allocation", "focus"}}

// Variant reports whether the drive's capacity falls as it wears.
func (p *Profile) Variant() bool { return p.capacity == variant }

// ParseRetryLimit reads a count of retries, or "none".
func ParseRetryLimit(s string) (int, error) {
	if strings.EqualFold(strings.TrimSpace(s), "none") {
		return cvss.NoRetryLimit, nil
	}
	n, err := units.ParseCount(s)
	return int(n), err
}

func retryLimit(target *int) field {
	return newField(target, ParseRetryLimit, func(n int) any {
		if n == cvss.NoRetryLimit {
			return "none"
		}
		return n
	})
}

// applyCapacity gives the drive the policy that ftl.capacity asks for, and refuses
// settings that would then do nothing.
func (p *Profile) applyCapacity() error {
	if p.capacity != fixed && p.capacity != variant {
		return usage.SettingErrorf("ftl.capacity", "is unknown; use fixed or variant")
	}
	if p.Variant() {
		p.Drive.Policy = p.cvss
		for _, pair := range implied {
			if p.origins[pair[0]].layer <= p.builtinLayer {
				_ = p.set(pair[0], pair[1], "ftl.capacity") // Any word parses.
			}
		}
	}
	if p.builtinLayer == 0 {
		return nil // The user's file is a copy of the default drive.
	}
	defaults := (&Profile{cvss: p.builtinCVSS}).Settings()
	for _, k := range p.keys() {
		switch changed := strings.HasPrefix(k.name, "cvss.") && k.value() != defaults[k.name]; {
		case changed && !p.Variant():
			return usage.SettingErrorf(k.name, "does nothing on a drive of fixed capacity; set ftl.capacity = variant")
		case changed && strings.HasSuffix(k.name, "_weight") && p.Drive.GC != "score":
			return usage.SettingErrorf(k.name, "does nothing with ftl.gc = %s; set ftl.gc = score", p.Drive.GC)
		}
	}
	return nil
}
