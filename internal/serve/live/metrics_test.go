package live

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"flashemu/internal/result"
)

func TestEveryCounterIsAMetric(t *testing.T) {
	stat := result.Stat{Array: new(result.Array), Memory: new(result.Memory), Serving: new(result.Serving), Lateness: new(result.Latency)}
	for i, c := range result.Counters {
		*c.In(&stat) = int64(1000 + i)
	}
	text, err := metricsText(stat, "test")
	if err != nil {
		t.Fatal(err)
	}
	for i, c := range result.Counters {
		if !regexp.MustCompile(fmt.Sprintf(`(?m)^flashemu_%s_total(\{.*\})? %d$`, c.Metric, 1000+i)).Match(text) {
			t.Errorf("%v is missing", c.Path)
		}
	}
}

func TestThePageAndTheMetricsShowAPowerCut(t *testing.T) {
	v := View{Stat: func() (result.Stat, error) {
		return result.Stat{Power: new(result.Power), Serving: new(result.Serving), Lateness: new(result.Latency)}, nil
	}}
	s, err := v.sample()
	if err != nil {
		t.Fatal(err)
	}
	for want, render := range map[string]func() ([]byte, error){"the power is off": s.json, "\nflashemu_power_on 0\n": s.metrics} {
		if text, err := render(); err != nil || !strings.Contains(string(text), want) {
			t.Errorf("%q is missing: %v", want, err)
		}
	}
}
