package flashemu

import (
	"context"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/power"
)

// A Loss says what a power cut takes of the writes that no Sync, FLUSH or FUA has covered.
// The zero value is LoseUnflushed, unless the profile declares power-loss protection:
// then every acknowledged write is kept.
type Loss struct {
	lose power.Lose
	seed uint64
}

// LoseUnflushed takes them all.
func LoseUnflushed() Loss { return Loss{lose: power.Unflushed} }

// LoseBuffered takes those that the drive has yet to program.
func LoseBuffered() Loss { return Loss{lose: power.Buffered} }

// LoseRandom takes some, and tears some at 512-byte sectors. The same seed and writes
// give the same result.
func LoseRandom(seed uint64) Loss { return Loss{power.Random, seed} }

// Sync flushes the drive, so that no power cut takes a write that has returned.
func (d *Drive) Sync() error {
	return d.withClient(func() error { return d.request(device.Flush, nil, 0) })
}

// PowerCut fails the requests in flight, and all others until PowerOn, with an error
// that matches [syscall.EIO]. It needs [Config.PowerLoss].
func (d *Drive) PowerCut(loss Loss) error {
	return d.use(func() error {
		_, err := control.PowerCut.Call(context.Background(), d.server.Control, control.PowerCutArgs{Lose: string(loss.lose), Seed: loss.seed})
		return err
	})
}

// PowerOn ends a power cut.
func (d *Drive) PowerOn() error {
	return d.use(func() error {
		_, err := control.PowerOn.Call(context.Background(), d.server.Control, control.PowerOnArgs{})
		return err
	})
}
