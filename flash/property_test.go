package flash

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"flashemu/device"
)

// With any features, each Op ends once and no sooner than on idle flash, a die's
// writes keep their order, and no die or channel does more than its time allows.
func TestAnyFeaturesConserveWork(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		on := func(name string) bool { return rapid.Bool().Draw(t, name) }
		upTo := func(name string, most int) int { return rapid.IntRange(0, most).Draw(t, name) }
		c := small(Features{
			CommandBus: on("sca"), IndependentPlanes: on("planes"), Overlap: on("overlap"), ReadFirst: on("readFirst"),
			DataFirst: on("dataFirst"), MultiPlane: on("multiPlane"), ProgramSuspends: upTo("programSuspends", 3), EraseSuspends: upTo("eraseSuspends", 50),
		})
		q := new(device.Queue)
		m, _ := New(q, c)
		var cells [4][2]time.Duration
		var channels [2]time.Duration
		var writes, written [4]int
		pending := 0
		for range upTo("ops", 100) {
			q.RunUntil(q.Now().Add(time.Duration(upTo("gap", 100)) * us))
			op := &Op{Kind: Kind(max(0, upTo("kind", 5)-3)), Urgent: on("urgent"), Die: upTo("die", 3), Plane: upTo("plane", 1)}
			work, passes, turn, began := c.Timing.Erase, 1, writes[op.Die], q.Now()
			switch op.Kind {
			case Read:
				op.Bytes, op.Retries = int64(upTo("size", 100))*1000, upTo("retries", 2)
				work, passes = c.Timing.Read[0], 1+op.Retries
			case Program:
				op.Bytes, work = 10_000, c.Timing.Program[0]
			}
			isWrite := min(1, int(op.Kind))
			writes[op.Die] += isWrite
			work, moving := time.Duration(passes)*work, time.Duration(passes)*time.Duration(op.Bytes)
			wholeDie := op.Kind != Read || !c.Features.IndependentPlanes
			pending++
			op.Done = device.EventFunc(func() {
				pending--
				channels[op.Die%2] += moving
				cells[op.Die][op.Plane] += work
				if wholeDie {
					cells[op.Die][1-op.Plane] += work
				}
				if written[op.Die] += isWrite; isWrite == 1 && written[op.Die] != turn+1 {
					t.Fatalf("write %d ended out of turn", turn)
				}
				now := q.Now().Sub(0)
				if q.Now().Sub(began) < c.Timing.Command+work+moving || max(channels[op.Die%2], cells[op.Die][0], cells[op.Die][1]) > now {
					t.Fatalf("%+v ended too soon, at %v", op, now)
				}
			})
			m.Submit(op)
		}
		if q.Run(); pending != 0 {
			t.Fatalf("%d operations did not end once", pending)
		}
	})
}
