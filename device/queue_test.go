package device

import (
	"errors"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestEventsFireByTimeAndThenInOrderOfScheduling(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		type stamp struct {
			at    Time
			order int
		}
		var q Queue
		var want, got []stamp
		var schedule func(depth int)
		schedule = func(depth int) {
			s := stamp{q.Now() + Time(rapid.IntRange(0, 5).Draw(t, "delay")), len(want)}
			want = append(want, s)
			q.At(s.at, EventFunc(func() {
				got = append(got, stamp{q.Now(), s.order})
				for range rapid.IntRange(0, depth).Draw(t, "children") {
					schedule(depth - 1)
				}
			}))
		}
		for range rapid.IntRange(1, 30).Draw(t, "events") {
			schedule(2)
		}
		q.Run()
		slices.SortStableFunc(want, func(a, b stamp) int { return int(a.at - b.at) })
		if !slices.Equal(got, want) {
			t.Fatalf("fired %v, want %v", got, want)
		}
	})
}

func TestClockOnlyMovesForward(t *testing.T) {
	var q Queue
	fired := 0
	count := EventFunc(func() { fired++ })
	q.At(10, count)
	q.At(11, count)
	if q.RunUntil(10); fired != 1 || q.Next() != 11 {
		t.Errorf("at 10: %d fired, next at %d", fired, q.Next())
	}
	q.RunUntil(20)
	q.RunUntil(5)
	q.At(3, count)
	if q.Run(); fired != 3 || q.Now() != 20 || q.Next() != Never {
		t.Errorf("%d fired by %d", fired, q.Now())
	}
}

// A mark is an event that notes its number.
type mark struct {
	n     int
	fired *[]int
}

func (m mark) Fire() { *m.fired = append(*m.fired, m.n) }

func TestCancelLeavesTheOthersInOrder(t *testing.T) {
	var q Queue
	var fired []int
	q.At(1, EventFunc(func() {}))
	for n, at := range []Time{5, 2, 5, 3, 2, 5} {
		q.At(at, mark{n, &fired})
	}
	q.At(100, mark{1, &fired})
	q.Cancel(mark{1, &fired})
	if q.Run(); !slices.Equal(fired, []int{4, 3, 0, 2, 5}) || q.Now() != 5 {
		t.Errorf("%v fired by %d", fired, q.Now())
	}
}

func TestCheck(t *testing.T) {
	for _, test := range []struct {
		r    Request
		want error
	}{
		{Request{Op: Read, Offset: 3584, Length: 512}, nil},
		{Request{Op: Flush, Offset: -1}, nil},
		{Request{Op: Read, Offset: 4096, Length: 512}, ErrRange},
		{Request{Op: Trim, Offset: math.MaxInt64 - 511, Length: 1024}, ErrRange},
		{Request{Op: Write, Offset: -512, Length: 512}, ErrRange},
		{Request{Op: Write, Length: 100}, ErrInvalid},
		{Request{Op: Write, Length: 512, Data: make([]byte, 1)}, ErrInvalid},
		{Request{Op: 9}, ErrInvalid},
	} {
		if got := test.r.Check(4096); !errors.Is(got, test.want) {
			t.Errorf("%+v: %v, want %v", test.r, got, test.want)
		}
	}
}
