package pacer

import (
	"errors"
	"slices"
	"testing"

	"flashemu/device"
)

// recorder notes its requests, and fails those at one offset. It is read-only from there on.
type recorder struct {
	queue device.Queue
	seen  [][2]int64
	bad   int64
}

func (*recorder) Size() int64 { return 4 * MaxTransfer }

func (d *recorder) Submit(r *device.Request) {
	d.seen = append(d.seen, [2]int64{r.Offset, r.Length})
	err := r.Check(d.Size())
	if r.Offset == d.bad {
		err = device.ErrIO
	}
	if r.Op == device.Write && r.Offset >= d.bad {
		err = device.ErrReadOnly
	}
	d.queue.Complete(r, err)
}

func TestLongTransfersGoInPieces(t *testing.T) {
	const m = MaxTransfer
	for _, test := range []struct {
		offset, length, bad int64
		want                [][2]int64
		err                 error
	}{
		{512, m, -1, [][2]int64{{512, m}}, nil},
		{512, 2 * m, -1, [][2]int64{{512, m - 512}, {m, m}, {2 * m, 512}}, nil},
		{0, 3 * m, m, [][2]int64{{0, m}, {m, m}, {2 * m, m}}, device.ErrIO},
		{3 * m, 2 * m, -1, [][2]int64{{3 * m, 2 * m}}, device.ErrRange}, // Refused whole.
	} {
		dev := &recorder{bad: test.bad}
		c := startOn(t, &dev.queue, dev, Options{})
		data := slices.Repeat([]byte{1}, int(test.length))
		c.submit(t, device.Request{Offset: test.offset, Length: test.length, Data: data})
		if err := (<-c.answers).call.Err; !errors.Is(err, test.err) || !slices.Equal(dev.seen, test.want) {
			t.Errorf("%+v: the device saw %v, and the call ended with %v", test, dev.seen, err)
		}
		if slices.Contains(data, 1) {
			t.Errorf("%+v: the buffer was not cleared", test)
		}
		if serving, _, _ := c.loop.Report(); serving.Replies != 1 || serving.Read.IOs > 1 || serving.Read.Seconds != 0 {
			t.Errorf("%+v: counted as %+v", test, serving)
		}
	}
}

func TestALongWriteIsReadOnlyOnlyIfNoPieceWasTaken(t *testing.T) {
	for bad, want := range map[int64]error{0: device.ErrReadOnly, MaxTransfer: device.ErrIO} {
		dev := &recorder{bad: bad}
		c := startOn(t, &dev.queue, dev, Options{})
		c.submit(t, device.Request{Op: device.Write, Length: 2 * MaxTransfer, Data: make([]byte, 2*MaxTransfer)})
		if err := (<-c.answers).call.Err; !errors.Is(err, want) {
			t.Errorf("read-only from %d: %v", bad, err)
		}
	}
}
