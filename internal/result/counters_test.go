package result

import (
	"encoding/json"
	"testing"
)

func TestEveryCounterIsDescribedAndSubtracted(t *testing.T) {
	numbered := func(scale int64) Stat {
		s := Stat{Array: new(Array), Memory: new(Memory)}
		for i, c := range Counters {
			*c.In(&s) = scale * int64(i+1)
		}
		return s
	}
	now := numbered(10)
	change := now.Since(numbered(3))
	var kept Stat
	if text, _ := json.Marshal(now.FlashCounters()); json.Unmarshal(text, &kept) != nil {
		t.Fatalf("not a Stat: %s", text)
	}
	for i, c := range Counters {
		if n := int64(i + 1); *c.In(&change) != 7*n || *c.In(&now) != 10*n || c.Flash && *c.In(&kept) != 10*n {
			t.Errorf("%v: %d less %d is %d", c.Path, *c.In(&now), 3*n, *c.In(&change))
		}
		if c.Help == "" {
			t.Errorf("%v has no help", c.Path)
		}
	}
}
