// Package crashtest_test cuts the power under a store that works on a raw drive.
package crashtest_test

import (
	"bytes"
	"errors"
	"testing"

	"flashemu"
)

var record = bytes.Repeat([]byte("order 1 "), 512)

// commit writes a record, and then the header that says it is there.
func commit(drive *flashemu.Drive, syncBetween bool) error {
	_, err := drive.WriteAt(record, 4096)
	if err == nil && syncBetween {
		err = drive.Sync()
	}
	if err == nil {
		_, err = drive.WriteAt([]byte{1}, 0)
	}
	return err
}

// damagedStates counts the power cuts that leave a header without its record.
func damagedStates(t *testing.T, syncBetween bool) (damaged int) {
	drive, err := flashemu.Start(flashemu.Config{Size: 64 << 20, PowerLoss: true})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = drive.Close() }()
	for seed := range uint64(20) {
		disk := make([]byte, 4096+len(record))
		_, wiped := drive.WriteAt(disk, 0)
		err := errors.Join(wiped, drive.Sync(), commit(drive, syncBetween), drive.PowerCut(flashemu.LoseRandom(seed)), drive.PowerOn())
		if _, read := drive.ReadAt(disk, 0); err != nil || read != nil {
			t.Fatal(err, read)
		}
		if disk[0] == 1 && !bytes.Equal(disk[4096:], record) {
			damaged++
		}
	}
	return damaged
}

func TestAHeaderMustWaitForItsRecord(t *testing.T) {
	if without, with := damagedStates(t, false), damagedStates(t, true); without == 0 || with > 0 {
		t.Errorf("%d states are damaged without the sync, and %d with it", without, with)
	}
}
