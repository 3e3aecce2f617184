package pacer

import "testing"

func TestBusyPollingStopsWhileItDoesNotPay(t *testing.T) {
	var g busyPoller
	// polls counts how often the loop polls for 1000 requests.
	polls := func(clientIsQuick bool) (n int) {
		for range 1000 {
			if g.poll(true) {
				if n++; !clientIsQuick && g.poll(false) {
					t.Fatal("it polls past its time")
				}
			}
			g.served()
		}
		return n
	}
	if n := polls(true); n != 1000 {
		t.Errorf("%d polls for a quick client", n)
	}
	if n := polls(false); n > 20 {
		t.Errorf("%d polls for a slow client", n)
	}
	if n := polls(true); n < 1000-1<<maxMisses {
		t.Errorf("%d polls once the client is quick again", n)
	}
}
