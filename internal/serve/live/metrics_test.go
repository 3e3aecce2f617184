package live

import (
	"fmt"
	"regexp"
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
