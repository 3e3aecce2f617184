package units

import (
	"math"
	"strconv"
	"strings"
)

// This file prints computed quantities to three significant digits. Its sizes and
// bandwidths are decimal, as prices and the papers are.

// Number prints v like 0.0123, 4.96, 34.8 or 1230.
func Number(v float64) string {
	v = round3(v)
	if a := math.Abs(v); a != 0 && (a < 1e-5 || a >= 1e9) {
		return strconv.FormatFloat(v, 'g', 3, 64)
	}
	return strconv.FormatFloat(v, 'f', -1, 64)
}

func round3(v float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64) // Reads what FormatFloat wrote.
	return rounded
}

// scaled divides v by 1000 until it is below that, and gives the unit reached.
func scaled(v float64, units ...string) string {
	v = round3(v)
	for math.Abs(v) >= 1000 && len(units) > 1 {
		v, units = v/1000, units[1:]
	}
	return Number(v) + units[0]
}

// ShortCount prints a count or a rate like 431k or 57.4M.
func ShortCount(v float64) string { return scaled(v, "", "k", "M", "G", "T") }

// DecimalSize prints a size like 260 GB.
func DecimalSize(v float64) string { return scaled(v, " B", " kB", " MB", " GB", " TB", " PB", " EB") }

// Bandwidth prints bytes per second like 3.6 GB/s.
func Bandwidth(v float64) string { return DecimalSize(v) + "/s" }

// Percent prints a fraction like 28.9%.
func Percent(v float64) string { return Number(100*v) + "%" }

// Year is a Julian year in seconds.
const Year = 365.25 * 86400

// Seconds prints a time in the unit that suits it, from ns to years.
func Seconds(v float64) string {
	switch {
	case v == 0:
		return "0 s"
	case round3(v) < 120:
		return scaled(v*1e9, " ns", " µs", " ms", " s")
	case v < 2*3600:
		return Number(v/60) + " min"
	case v < 2*86400:
		return Number(v/3600) + " h"
	case v < 2*Year:
		return Number(v/86400) + " days"
	}
	return Number(v/Year) + " years"
}

// Micros is Seconds for a time in microseconds.
func Micros(v float64) string { return Seconds(v / 1e6) }

// BlockSize prints a request size exactly, like 512 B or 4 KiB.
func BlockSize(n int64) string {
	units := []string{" B", " KiB", " MiB", " GiB"}
	for n != 0 && n%1024 == 0 && len(units) > 1 {
		n, units = n/1024, units[1:]
	}
	return strconv.FormatInt(n, 10) + units[0]
}

// List joins words like "a, b and c".
func List(words []string) string {
	if len(words) < 2 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:len(words)-1], ", ") + " and " + words[len(words)-1]
}
