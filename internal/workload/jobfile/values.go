package jobfile

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"flashemu/internal/base/units"
)

var numberForm = regexp.MustCompile(`^(0x[0-9a-f]+|[0-9]+) *([a-z%]*)$`)

// splitNumber gives a whole number and its suffix.
func splitNumber(text string) (n int64, suffix string, err error) {
	m := numberForm.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	switch {
	case m != nil:
	case strings.ContainsAny(text, "(*+^"):
		return 0, "", errors.New("arithmetic is not supported; write its result")
	case strings.Contains(text, "."):
		return 0, "", errors.New("fio takes no fractions; use a smaller unit, like 1536m or 500ms")
	default:
		return 0, "", fmt.Errorf("%.40q is not a whole number", text)
	}
	digits, base := m[1], 10
	if hex, isHex := strings.CutPrefix(digits, "0x"); isHex {
		digits, base = hex, 16
	}
	if n, err = strconv.ParseInt(digits, base, 64); err != nil || n > maxNumber {
		return 0, "", errTooLarge
	}
	return n, m[2], nil
}

var errTooLarge = errors.New("the number is larger than the limit of 2^60")

// number reads a size or a count. As in fio, k is kb_base and KiB is the other of
// 1000 and 1024.
func (d *draft) number(text string) (int64, error) {
	n, suffix, err := splitNumber(text)
	if suffix = strings.TrimSuffix(suffix, "b"); err != nil || suffix == "" {
		return n, err
	}
	power, base := strings.IndexByte("kmgtp", suffix[0])+1, d.kbBase
	if power == 0 || len(suffix) > 1 && suffix[1:] != "i" {
		return 0, fmt.Errorf("%.40q has no unit that fio knows; use k, m, g, t or p", text)
	}
	if strings.HasSuffix(strings.ToLower(strings.TrimSpace(text)), "ib") {
		base = 1000 + 1024 - base
	}
	for range power {
		if n > maxNumber/base {
			return 0, errTooLarge
		}
		n *= base
	}
	return n, nil
}

func (d *draft) numberIn(text string, low, high int64) (int64, error) {
	n, err := d.number(text)
	if err == nil && (n < low || n > high) {
		err = fmt.Errorf("%d is out of range; use %d to %d", n, low, high)
	}
	return n, err
}

func (d *draft) percent(text string) (int64, error) {
	return d.numberIn(strings.TrimSuffix(text, "%"), 0, 100)
}

// amount reads a size, or a percentage up to most.
func (d *draft) amount(text string, most int64) (a Amount, err error) {
	if share, isShare := strings.CutSuffix(text, "%"); isShare {
		a.OfWhole, err = d.numberIn(share, 0, most)
	} else {
		a.Bytes, err = d.number(text)
	}
	return a, err
}

var timeUnits = map[string]time.Duration{
	"us": time.Microsecond, "usec": time.Microsecond, "ms": time.Millisecond, "msec": time.Millisecond,
	"s": time.Second, "sec": time.Second, "m": time.Minute, "h": time.Hour, "d": 24 * time.Hour,
}

// duration reads a time, which is in the unit bare unless it has its own.
func duration(text string, bare time.Duration) (time.Duration, error) {
	n, suffix, err := splitNumber(text)
	unit, known := timeUnits[suffix]
	switch {
	case err != nil:
		return 0, err
	case suffix == "":
		unit = bare
	case !known:
		return 0, fmt.Errorf("%.40q has no unit that fio knows; use us, ms, s, m, h or d", text)
	}
	if n > int64(MaxTime/unit) {
		return 0, fmt.Errorf("%s is longer than the limit of %d days", text, MaxTime/(24*time.Hour))
	}
	return time.Duration(n) * unit, nil
}

// span reads LOW-HIGH or LOW:HIGH in either order, or one value for both.
func span[T cmp.Ordered](text string, parse func(string) (T, error)) (low, high T, err error) {
	first, second, isRange := strings.Cut(strings.ReplaceAll(text, ":", "-"), "-")
	if low, err = parse(first); err != nil || !isRange {
		return low, low, err
	}
	high, err = parse(second)
	return min(low, high), max(low, high), err
}

// eachDirection reads a list for reads, writes and trims. An empty item leaves its
// direction as it is, and the last one holds for those that follow.
func eachDirection(text string, set func(Direction, string) error) error {
	items := strings.SplitN(text, ",", int(Directions))
	for dir := range Directions {
		if item := strings.Trim(items[min(int(dir), len(items)-1)], " "); item != "" {
			if err := set(dir, item); err != nil {
				return err
			}
		}
	}
	return nil
}

// pairs cuts A/B:A/B, in which a B may be missing.
func pairs(text string, each func(a, b string) error) error {
	if strings.Count(text, ":") >= maxShares {
		return fmt.Errorf("more than the limit of %d parts", maxShares)
	}
	for part := range strings.SplitSeq(strings.TrimSuffix(text, ":"), ":") {
		a, b, _ := strings.Cut(part, "/")
		if err := each(a, strings.TrimSpace(b)); err != nil {
			return err
		}
	}
	return nil
}

// fillBlanks shares what is left of 100% among the percentages that are 0.
func fillBlanks(shares []Share, percent func(*Share) *int64) error {
	var sum int64
	var blanks []*int64
	for i := range shares {
		if p := percent(&shares[i]); *p == 0 {
			blanks = append(blanks, p)
		} else {
			sum += *p
		}
	}
	if sum > 100 {
		return fmt.Errorf("the percentages add up to %d; lower them to 100", sum)
	}
	for _, p := range blanks {
		*p = (100 - sum) / int64(len(blanks))
	}
	return nil
}

// split reads one direction of bssplit.
func (d *draft) split(text string) (shares []Share, err error) {
	err = pairs(text, func(size, percent string) (err error) {
		var s Share
		if s.Bytes, err = d.numberIn(size, 1, maxBlock); err == nil {
			s.Percent, err = d.percent(cmp.Or(percent, "0"))
		}
		shares = append(shares, s)
		return err
	})
	if err == nil {
		err = fillBlanks(shares, func(s *Share) *int64 { return &s.Percent })
	}
	slices.SortStableFunc(shares, func(a, b Share) int { return cmp.Compare(a.Percent, b.Percent) })
	return shares, err
}

// zones reads one direction of zoned, or of zoned_abs, whose sizes are in bytes.
func (d *draft) zones(text string, absolute bool) (zones []Share, err error) {
	var sum int64
	err = pairs(text, func(percent, size string) (err error) {
		var z Share
		if z.Percent, err = d.percent(percent); err == nil && absolute {
			z.Bytes, err = d.numberIn(size, 1, units.PiB)
		} else if err == nil {
			z.OfWhole, err = d.percent(cmp.Or(size, "0"))
		}
		zones, sum = append(zones, z), sum+z.Percent
		return err
	})
	switch {
	case err != nil:
	case sum != 100:
		err = fmt.Errorf("the zones get %d%% of the requests; make that 100", sum)
	case !absolute:
		err = fillBlanks(zones, func(s *Share) *int64 { return &s.OfWhole })
	}
	return zones, err
}

func (d *draft) setDistribution(text string) error {
	name, args, _ := strings.Cut(strings.ToLower(text), ":")
	kind, err := units.ParseChoice(name, Uniform, Zipf, Pareto, Normal, Zoned, "zoned_abs")
	if err != nil {
		return err
	}
	if strings.HasPrefix(kind, Zoned) {
		d.Dist = Dist{Kind: Zoned}
		return eachDirection(args, func(dir Direction, item string) (err error) {
			d.Sides[dir].Zones, err = d.zones(item, kind != Zoned)
			return err
		})
	}
	// A second number moves the hot blocks, which fio scatters in any case.
	args, _, _ = strings.Cut(args, ":")
	d.Dist = Dist{kind, map[string]float64{Zipf: 1.1, Pareto: 0.2}[kind]}
	if args != "" {
		d.Dist.Value, err = units.ParseFraction(args)
	}
	switch v := d.Dist.Value; {
	case kind == Zipf && v <= 0:
		return errors.New("zipf needs an exponent above 0")
	case kind == Pareto && (v <= 0 || v >= 1):
		return errors.New("pareto needs a number between 0 and 1")
	case kind == Normal && (v < 0 || v >= 100):
		return errors.New("normal needs a deviation from 0 to below 100")
	}
	return err
}
