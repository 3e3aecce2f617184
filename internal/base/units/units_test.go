package units

import (
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestSizesFollowFio(t *testing.T) {
	for text, want := range map[string]int64{
		"4k": 4096, "4K": 4096, "4KiB": 4096, "4kib": 4096, "4kB": 4000, "512": 512, "512B": 512,
		" 1.5 GiB ": 3 << 29, "1T": 1 << 40, "1_000": 1000, "1e3": 1000, "1E": 1 << 60, "0": 0,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1", "4x", "k", "1.5", "4,096", "9EiB", "1e99", "NaN", "4kbb"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d; want an error", text, got)
		}
	}
}

func TestUnalignedSizeGetsAHint(t *testing.T) {
	for text, hint := range map[string]string{"4kB": "did you mean 4KiB?", "1000": "use 1024"} {
		if _, err := ParseAligned(text); err == nil || !strings.Contains(err.Error(), hint) {
			t.Errorf("ParseAligned(%q): %v; want %q", text, err, hint)
		}
	}
}

func TestExactSizeReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Int64Range(0, 1<<20).Draw(t, "n") << rapid.IntRange(0, 42).Draw(t, "shift")
		if got, err := ParseSize(ExactSize(n)); got != n || err != nil {
			t.Fatalf("%d printed as %s and read as %d, %v", n, ExactSize(n), got, err)
		}
	})
}

func TestOtherQuantities(t *testing.T) {
	if n, _ := ParseCount("1.5M"); n != 1_500_000 {
		t.Errorf("1.5M = %d", n)
	}
	if n, _ := ParseBandwidth("800 MB/s"); n != 800e6 {
		t.Errorf("800 MB/s = %d", n)
	}
	if d, _ := ParseDuration("29.8 µs"); d != 29800*time.Nanosecond {
		t.Errorf("29.8 µs = %v", d)
	}
	if f, _ := ParseFraction("30%"); f != 0.3 {
		t.Errorf("30%% = %v", f)
	}
	_, bare := ParseDuration("50")
	_, nan := ParseFraction("NaN")
	_, half := ParseCount("0.5")
	if bare == nil || nan == nil || half == nil {
		t.Errorf("accepted one of 50, NaN and 0.5: %v, %v, %v", bare, nan, half)
	}
}
