package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var (
	// priced is an amount with a currency's sign or code on either side.
	priced = regexp.MustCompile(`^((?:[A-Z]{1,2})?\p{Sc}|[A-Za-z]{3})?\s*([\d.](?:.*[\dkKmMgG])?)\s*(\p{Sc}|[A-Za-z]{3})?$`)
	// The ways to write an amount that are not plain: 1,200.50, then 1.200,50 or 4,5,
	// and 1 200 or 1'200.
	commaGroups  = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{2})*(,\d{3})+(\.\d+)?$`)
	decimalComma = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}(\.\d{3})+),(\d{1,2}|\d{4,})$|^0,\d+$`)
	spacedGroup  = regexp.MustCompile(`(\d)[\p{Zs}'’](\d{3})`)
	pointGroup   = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
)

// ParseAmount reads a number as people write it: 2.5, 4e7, 1.5M, 1,200 or 4,50.
func ParseAmount(s string) (float64, error) {
	text := strings.TrimSpace(s)
	for range 2 { // Matches do not overlap, and groups share a digit.
		text = spacedGroup.ReplaceAllString(text, "$1$2")
	}
	switch {
	case commaGroups.MatchString(text):
		text = strings.ReplaceAll(text, ",", "")
	case decimalComma.MatchString(text):
		text = strings.NewReplacer(".", "", ",", ".").Replace(text)
	}
	if v, err := strconv.ParseFloat(text, 64); err == nil && v-v == 0 {
		return v, nil
	}
	if n, unit, ok := split(text); ok && len(unit) == 1 && scale(n, 1000, unit[0]) {
		v, _ := n.Float64()
		return v, nil
	}
	return 0, fmt.Errorf("%q is not a number; write it like 2.5, 20k or 1.5M", s)
}

// MayGroupByPoint reports whether a number is like 1.200, which is 1200 in much of Europe.
func MayGroupByPoint(s string) bool { return pointGroup.MatchString(s) }

// ParsePrice reads an amount of money, like 400, $1,200 or 399,90 EUR. The currency is
// a code like USD, or else its sign as it was typed, or "".
func ParsePrice(s string) (amount float64, currency string, err error) {
	m := priced.FindStringSubmatch(strings.TrimSpace(s))
	if m != nil && (m[1] == "" || m[3] == "") {
		amount, err = ParseAmount(m[2])
		currency = strings.ToUpper(m[1] + m[3])
	}
	if m == nil || m[1] != "" && m[3] != "" || err != nil {
		return 0, "", fmt.Errorf("%q is not a price; write it like 400, '$1,200' or 399.90EUR", s)
	}
	if code, ok := map[string]string{"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP"}[currency]; ok {
		currency = code
	}
	if currency == "EUR" && MayGroupByPoint(m[2]) {
		return 0, "", fmt.Errorf("%q is ambiguous; write %s, or %s0 if you mean that", s, strings.ReplaceAll(m[2], ".", ""), m[2])
	}
	return amount, currency, nil
}
