package result

import (
	"strings"
	"testing"
)

func TestATimingWarningNamesItsCause(t *testing.T) {
	const µs = 1e-6
	for want, c := range map[string]Timing{
		"":                                    {Model: 54 * µs, Client: 58 * µs, Lead: 35 * µs, compensate: "auto"},
		"faster than the transport's floor":   {Model: 6 * µs, Client: 40 * µs, Lead: 39 * µs, compensate: "auto"},
		"requests queue in the transport":     {Model: 56 * µs, Client: 480 * µs, Lead: 200 * µs, compensate: "auto"},
		"--compensate auto, or --slowdown 13": {Model: 54 * µs, Client: 88 * µs, compensate: "off"},
		"more than the transport adds":        {Model: 54 * µs, Client: 40 * µs, Lead: 50 * µs, compensate: "50µs"},
		"holds up FLUSH and FUA":              {Model: 500 * µs, Client: 900 * µs, Late: 400 * µs, Sync: 390 * µs, compensate: "auto"},
		"not in the page cache":               {Model: 54 * µs, Client: 200 * µs, Late: 140 * µs, Disk: 130 * µs, compensate: "auto"},
	} {
		c.Replies, c.slowdown = EnoughReplies, 1
		if got := c.Warning(); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
