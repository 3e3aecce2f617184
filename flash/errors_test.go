package flash

import (
	"math"
	"strings"
	"testing"
	"time"
)

// jiao is the default drive's error model.
var jiao = ErrorModel{
	Epsilon: 0.00148, Alpha: 5.16375983e-7, K: 2.05, Beta: 1.08e-5, M: 1, N: 0.5,
	Gamma: 6.51773564e-9, P: 0.435025976, Q: 1.71,
}

func TestErrorsAndRetriesByCycles(t *testing.T) {
	for _, want := range []struct {
		cycles, bits float64
		retries      int
	}{{0, 48.5, 0}, {10, 50.4, 1}, {100, 261.5, 3}, {150, 537.6, 4}, {200, 930.6, 5}, {300, 2073.9, 6}} {
		rber := jiao.RBER(want.cycles, 0, 0)
		retries, recovered := ECC{Bits: 50, MaxRetries: 8}.Retries(rber)
		if bits := rber * CodewordSize * 8; math.Abs(bits-want.bits) > 0.05 || retries != want.retries || !recovered {
			t.Errorf("%.2f bits and %d retries (recovered: %v), want %+v", bits, retries, recovered, want)
		}
	}
	if jiao.RBER(266, 0, 0) >= 0.05 || jiao.RBER(267, 0, 0) < 0.05 {
		t.Error("RBER does not pass 5% at 267 cycles")
	}
}

func TestRetentionAndDisturbance(t *testing.T) {
	worn := jiao.RBER(300, 0, 0)
	if ratio := (jiao.RBER(300, 365, 0) - worn) / (worn - jiao.Epsilon); math.Abs(ratio-1) > 0.01 {
		t.Errorf("a year adds %.3f of the wear term, want 1", ratio)
	}
	// 6.5177e-9 × 300^0.435 × 100^1.71
	if added := jiao.RBER(300, 0, 100_000) - worn; math.Abs(added/2.05e-4-1) > 0.01 {
		t.Errorf("100,000 reads add %g", added)
	}
}

func TestRetryLimits(t *testing.T) {
	const rber = 400.0 / (CodewordSize * 8)
	for _, want := range []struct {
		ecc       ECC
		retries   int
		recovered bool
	}{
		{ECC{Bits: 400}, 0, true},
		{ECC{Bits: 399}, 0, false},
		{ECC{Bits: 50, MaxRetries: 3}, 3, true},
		{ECC{Bits: 50, MaxRetries: 2}, 2, false},
		{ECC{Bits: 50, MaxRetries: 8, RetryCap: 100}, 4, true}, // 300, 200, 100, 50
	} {
		if retries, recovered := want.ecc.Retries(rber); retries != want.retries || recovered != want.recovered {
			t.Errorf("got %d and %v, want %+v", retries, recovered, want)
		}
	}
}

func TestValidateNamesTheSetting(t *testing.T) {
	spoiled := func(spoil func(*Config)) error {
		c := small(Features{})
		spoil(&c)
		return c.Validate()
	}
	for key, err := range map[string]error{
		"geometry.channels":         spoiled(func(c *Config) { c.Geometry.Channels = 0 }),
		"geometry.dies_per_channel": spoiled(func(c *Config) { c.Geometry.Channels, c.Geometry.DiesPerChannel = 1024, 1024 }),
		"geometry.page_size":        spoiled(func(c *Config) { c.Geometry.PageSize = 6000 }),
		"geometry.pages_per_erase":  spoiled(func(c *Config) { c.Geometry.PagesPerErase = 7 }),
		"timing.read":               spoiled(func(c *Config) { c.Timing.Read = nil }),
		"timing.program":            spoiled(func(c *Config) { c.Timing.Program = []time.Duration{us, 0} }),
		"backend.erase_suspends":    spoiled(func(c *Config) { c.Features.EraseSuspends = -1 }),
		"errors.alpha":              ErrorModel{Alpha: math.NaN()}.Validate(),
		"ecc.fallback":              ECC{Bits: 50, Fallback: 0.01}.Validate(),
		"ecc.bits":                  ECC{}.Validate(),
	} {
		if err == nil || !strings.HasPrefix(err.Error(), key) {
			t.Errorf("%s: got %v", key, err)
		}
	}
}
