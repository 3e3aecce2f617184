package nvmm

import (
	"testing"

	"flashemu/device"
)

func TestABackdatedHitDoesNotWaitForLaterTransfers(t *testing.T) {
	b, r := bus{latency: 100, perByte: 1}, &device.Request{Length: 1000}
	// The last has no room before the first.
	for _, step := range [][2]device.Time{{40_000, 41_100}, {10_000, 11_100}, {10_000, 12_100}, {39_500, 42_100}} {
		if end := b.serve(step[0], r); end != step[1] {
			t.Errorf("a request dated %d ends at %d, want %d", step[0], end, step[1])
		}
	}
}
