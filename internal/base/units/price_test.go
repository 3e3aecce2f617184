package units

import (
	"math"
	"testing"
)

func TestParsePrice(t *testing.T) {
	type price struct {
		amount   float64
		currency string
	}
	for text, want := range map[string]price{
		"400": {400, ""}, "4": {4, ""}, ".5": {0.5, ""}, "1.200": {1.2, ""}, "1e3": {1000, ""}, "1.2k": {1200, ""}, "1,200": {1200, ""}, "0,125": {0.125, ""},
		"$400": {400, "USD"}, "$ 1,200.50": {1200.5, "USD"}, "400 usd": {400, "USD"}, "US$4": {4, "USD"}, "$1.2k": {1200, "USD"},
		"1.200,50 €": {1200.5, "EUR"}, "€4,5": {4.5, "EUR"}, "1\u202f200\u202f000": {1.2e6, ""}, "CHF 1'200": {1200, "CHF"}, "₹1,20,000": {120000, "₹"},
	} {
		if amount, currency, err := ParsePrice(text); err != nil || (price{amount, currency}) != want {
			t.Errorf("%s gives %v %q, %v; want %v", text, amount, currency, err, want)
		}
	}
	for _, text := range []string{"", "$", "-4", "NaN", "inf", "1e999", "€1.200", "$4€", "1,2,3", "1200,000", "4 00", "400 dollars"} {
		if amount, _, err := ParsePrice(text); err == nil {
			t.Errorf("%q gives %v", text, amount)
		}
	}
}

func FuzzParsePrice(f *testing.F) {
	f.Add("$1,200.50")
	f.Add("1.200,5 EUR")
	f.Fuzz(func(t *testing.T, text string) {
		if amount, _, err := ParsePrice(text); err == nil && !(amount >= 0 && amount <= math.MaxFloat64) {
			t.Fatal(amount)
		}
	})
}
