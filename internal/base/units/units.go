// Package units reads and prints the quantities that users type: sizes, counts,
// bandwidths, durations and fractions.
package units

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Binary sizes in bytes.
const (
	KiB int64 = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
	PiB
)

const (
	sectorSize = 512
	prefixes   = "kmgtpe"
)

// quantity is a number and its unit. The short exponent and digit runs bound
// the cost of exact arithmetic on it.
var quantity = regexp.MustCompile(`^(\d[\d_]{0,30}(?:\.\d{0,30})?|\.\d{1,30})(e[+-]?\d{1,2})?\s*([a-z]*)$`)

func split(s string) (*big.Rat, string, bool) {
	m := quantity.FindStringSubmatch(strings.ToLower(strings.TrimSpace(s)))
	if m == nil {
		return nil, "", false
	}
	n, ok := new(big.Rat).SetString(strings.ReplaceAll(m[1], "_", "") + m[2])
	return n, m[3], ok
}

// scale multiplies n by base to the power that prefix stands for.
func scale(n *big.Rat, base int64, prefix byte) bool {
	power := strings.IndexByte(prefixes, prefix) + 1
	for range power {
		n.Mul(n, big.NewRat(base, 1))
	}
	return power > 0
}

func whole(n *big.Rat, text string) (int64, error) {
	v := new(big.Int).Quo(n.Num(), n.Denom())
	if !v.IsInt64() {
		return 0, fmt.Errorf("%q is too large", text)
	}
	return v.Int64(), nil
}

// ParseSize reads a number of bytes. As in fio, 4k, 4K and 4KiB are 4096; 4kB
// is 4000. go-humanize would read 4k as 4000.
func ParseSize(s string) (int64, error) {
	n, unit, ok := split(s)
	switch {
	case !ok:
	case unit == "" || unit == "b":
		ok = n.IsInt()
	case unit[1:] == "" || unit[1:] == "i" || unit[1:] == "ib":
		ok = scale(n, 1024, unit[0])
	default:
		ok = unit[1:] == "b" && scale(n, 1000, unit[0])
	}
	if !ok {
		return 0, fmt.Errorf("%q is not a size; write it like 4096, 4k or 120GiB", s)
	}
	return whole(n, s)
}

// ParseAligned reads a size or offset that must be whole 512-byte sectors.
func ParseAligned(s string) (int64, error) {
	n, err := ParseSize(s)
	if err != nil || n%sectorSize == 0 {
		return n, err
	}
	hint := fmt.Sprintf("use %d", (n/sectorSize+1)*sectorSize)
	if _, unit, _ := split(s); len(unit) == 2 && unit[1] == 'b' {
		number := strings.TrimRight(s, "kKmMgGtTpPeEbB ")
		hint = fmt.Sprintf("did you mean %s%siB?", number, strings.ToUpper(unit[:1]))
	}
	return 0, fmt.Errorf("%s is %d bytes, not a multiple of the %d-byte sector; %s", s, n, sectorSize, hint)
}

// ParseBandwidth reads bytes per second: a size, with or without "/s".
func ParseBandwidth(s string) (int64, error) {
	size := strings.TrimSuffix(strings.TrimSuffix(strings.TrimSpace(s), "/s"), "/S")
	n, err := ParseSize(size)
	if err != nil {
		return 0, fmt.Errorf("%q is not a bandwidth; write it like 800MB/s or 3.2GiB/s", s)
	}
	return n, nil
}

// ParseCount reads a whole number of things. Its prefixes are decimal: 40M is
// 40,000,000, and so is 4e7.
func ParseCount(s string) (int64, error) {
	n, unit, ok := split(s)
	if ok && unit != "" {
		ok = len(unit) == 1 && scale(n, 1000, unit[0])
	}
	if !ok || !n.IsInt() {
		return 0, fmt.Errorf("%q is not a count; write it like 5000, 20k or 1.5M", s)
	}
	return whole(n, s)
}

// ParseDuration reads a time that is not negative and has a unit, like 50us.
func ParseDuration(s string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(s), "")))
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a duration; write it with a unit, like 300ns, 50us, 5ms or 10s", s)
	}
	return d, nil
}

// ParseFraction reads a finite number, or a percentage: 0.3 and 30% are equal.
func ParseFraction(s string) (float64, error) {
	text, percent := strings.CutSuffix(strings.TrimSpace(s), "%")
	v, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || math.IsNaN(v) || math.IsInf(v, 0) {
		return 0, fmt.Errorf("%q is not a number; write it like 0.3 or 30%%", s)
	}
	if percent {
		v /= 100
	}
	return v, nil
}

// ParseChoice reads one of a few words, in any letter case.
func ParseChoice(s string, words ...string) (string, error) {
	for _, word := range words {
		if strings.EqualFold(strings.TrimSpace(s), word) {
			return word, nil
		}
	}
	return "", fmt.Errorf("%q is not one of %s", s, strings.Join(words, ", "))
}

// Size prints a number of bytes for people, rounded.
func Size(n int64) string {
	if n < 0 {
		return "-" + humanize.IBytes(uint64(-n))
	}
	return humanize.IBytes(uint64(n))
}

// ExactSize prints a number of bytes so that ParseSize gives it back.
func ExactSize(n int64) string {
	unit := ""
	for i := 0; n != 0 && n%1024 == 0; i++ {
		n /= 1024
		unit = strings.ToUpper(prefixes[i:i+1]) + "iB"
	}
	return strconv.FormatInt(n, 10) + unit
}

// Count prints a whole number with thousands separators.
func Count(n int64) string { return humanize.Comma(n) }
