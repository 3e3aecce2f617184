package gaugecmd

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// A price is an amount of money, and its currency if the user typed one.
type price struct {
	amount   float64
	currency string
}

// priceFlag takes a price like 400 or $1,200, with or without the unit that it is for,
// like /GB. It may be zero only if free is set.
func priceFlag(target *price, per string, free bool) pflag.Value {
	parse := func(text string) (p price, err error) {
		if end := len(text) - len(per); end > 0 && strings.EqualFold(text[end:], per) {
			text = text[:end]
		}
		_, err = aboveZero(func(text string) (float64, error) {
			p.amount, p.currency, err = units.ParsePrice(text)
			return p.amount, err
		})(text)
		switch eaten := text == "" || strings.HasPrefix(text, "00") || text[0] == ','; {
		case eaten:
			return p, errors.New("a shell takes $ and a digit for a variable; write the price in single quotes, or without the $")
		case free && p.amount == 0 && strings.Contains(text, "0"):
			_, _, err = units.ParsePrice(text)
		}
		return p, err
	}
	return cmdline.Flag(target, "PRICE", parse, func(p price) string { return units.Number(p.amount) })
}

// oneCurrency refuses prices that cannot be added up.
func oneCurrency(prices ...price) error {
	first := ""
	for _, p := range prices {
		if first != "" && p.currency != "" && p.currency != first {
			return usage.Errorf("the prices are in %s and in %s; give all in one currency, written alike", first, p.currency)
		} else if first == "" {
			first = p.currency
		}
	}
	return nil
}

// An endurance is how much writing a drive takes. One of its figures is set.
type endurance struct {
	// cycles is the flash's program/erase cycles, bytes a data sheet's TBW, and
	// drivesADay its DWPD.
	cycles, bytes, drivesADay float64
}

// warrantyYears is the time for which data sheets usually state DWPD.
const warrantyYears = 5

var enduranceUnit = regexp.MustCompile(`(?i)^(.*?)\s*(tbw?|pbw?|dwpd|cycles)?$`)

func enduranceFlag(target *endurance) pflag.Value {
	parse := func(text string) (endurance, error) {
		m := enduranceUnit.FindStringSubmatch(strings.Join(strings.Fields(text), " "))
		n, err := aboveZero(units.ParseAmount)(m[1])
		if err != nil {
			return endurance{}, fmt.Errorf("%q is not an endurance; write it like 3000 (program/erase cycles), 600TBW or 0.3DWPD", text)
		}
		switch strings.TrimSuffix(strings.ToLower(m[2]), "w") {
		case "tb":
			if units.MayGroupByPoint(m[1]) {
				return endurance{}, fmt.Errorf("%q is ambiguous; write %sTBW, or %s0TBW if you mean that", text, strings.ReplaceAll(m[1], ".", ""), m[1])
			}
			return endurance{bytes: n * 1e12}, nil
		case "pb":
			return endurance{bytes: n * 1e15}, nil
		case "dwpd":
			return endurance{drivesADay: n}, nil
		}
		return endurance{cycles: n}, nil
	}
	return cmdline.Flag(target, "CYCLES|TBW|DWPD", parse, func(e endurance) string { return fmt.Sprint(e) })
}
