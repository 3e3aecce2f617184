package nbd

import "testing"

func TestSmallWaiterPassesLargeOnes(t *testing.T) {
	var p pool
	large, small := new(conn), new(conn)
	p.join(large, maxPayload)
	p.join(small, 2*ownBytes)
	p.share += maxPayload
	late := new(conn)
	p.join(late, 2*ownBytes)
	if w := p.waiters; w[0].conn != small || w[1].conn != large || w[2].conn != late {
		t.Errorf("the order is %+v", w)
	}
}
