package sweep

import (
	"slices"
	"strconv"
	"testing"

	"flashemu/internal/result"
)

func TestEveryCounterIsAColumn(t *testing.T) {
	stat := result.Stat{Array: new(result.Array), Memory: new(result.Memory)}
	for i, c := range result.Counters {
		*c.In(&stat) = int64(1000 + i)
	}
	var full, blank figures
	full.drive(stat)
	if blank.drive(result.Stat{}); !slices.Equal(full.columns, blank.columns) {
		t.Errorf("the columns depend on the drive: %v and %v", full.columns, blank.columns)
	}
	for i, c := range result.Counters {
		if at := slices.Index(full.columns, c.Column); at < 0 || full.cells[at] != strconv.Itoa(1000+i) {
			t.Errorf("%v is missing", c.Path)
		}
	}
}
