package units

import "testing"

func TestFigures(t *testing.T) {
	for _, c := range [][2]string{
		{Number(34.84), "34.8"}, {Number(0.012345), "0.0123"}, {Number(1234), "1230"}, {Number(0), "0"},
		{ShortCount(57.43e6), "57.4M"}, {ShortCount(999_800), "1M"}, {DecimalSize(260e9), "260 GB"}, {Percent(0.289), "28.9%"},
		{Seconds(150e-9), "150 ns"}, {Seconds(0.99999), "1 s"}, {Seconds(84.2), "84.2 s"}, {Seconds(300), "5 min"},
		{Seconds(5 * Year), "5 years"}, {BlockSize(512), "512 B"}, {BlockSize(6144), "6 KiB"}, {BlockSize(1000), "1000 B"},
		{List([]string{"a", "b", "c"}), "a, b and c"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
