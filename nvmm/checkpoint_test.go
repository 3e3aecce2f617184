package nvmm

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"flashemu/device"
)

func stored(t failer) *rig {
	c := config(64*kib, 16*kib)
	return newRig(t, c, newHost(c))
}

func TestOldVersionsGoOldestFirstAndOnlyForRoom(t *testing.T) {
	r := stored(t)
	var tokens []Token
	for i := range 4 {
		tokens = append(tokens, r.checkpoint())
		r.write(0, 16*kib, byte(i+1))
	}
	if s := r.Stats(); !slices.Equal(s.Checkpoints, tokens) || s.VersionBytes != s.HistoryBytes {
		t.Fatalf("with the history just full: %+v", s)
	}
	r.write(32*kib, sector, 9)
	r.queue.Run()
	if s := r.Stats(); !slices.Equal(s.Checkpoints, tokens[1:]) || s.ReclaimedBytes != 16*kib || r.fake.bytes[device.Trim] != 12*kib {
		t.Fatalf("one segment later: %+v, and %d bytes trimmed", s, r.fake.bytes[device.Trim])
	}
}

func TestADiscardOfNothingCostsNoVersion(t *testing.T) {
	r := stored(t)
	r.write(8*kib, 4*kib, 1)
	r.checkpoint()
	r.must(r.do(device.Trim, 0, r.Size(), nil))
	if got := r.Stats().VersionBytes; got != 4*kib {
		t.Errorf("it took %d bytes", got)
	}
}

func TestOnAFullHostATrimSkipsOnlyWhatACheckpointHolds(t *testing.T) {
	r := stored(t)
	r.write(0, 8*kib, 1)
	token := r.checkpoint()
	r.write(32*kib, 8*kib, 2)
	r.host.full = 1
	if err := r.do(device.Trim, 0, r.Size(), nil); !errors.Is(err, device.ErrNoSpace) {
		t.Errorf("the trim gives %v", err)
	}
	if got := r.all(); bytes.Count(got, []byte{1}) != 8*kib || bytes.Contains(got, []byte{2}) {
		t.Error("it trimmed other bytes")
	}
	r.must(r.rollback(token))
}

func TestAnEarlierReleasesUnsyncedVersionsLastUntilAReboot(t *testing.T) {
	for _, rebooted := range []bool{false, true} {
		r := stored(t)
		if r.session = r.boot; rebooted {
			r.session++
		}
		r.checkpoint()
		r.write(0, sector, 1)
		clear(r.host.sums.cached)
		if r.must(r.reopen()); (r.all()[0] == 0) != rebooted {
			t.Errorf("rebooted: %v, and the sector holds %d", rebooted, r.all()[0])
		}
	}
}

func TestCheckpointsAreLimited(t *testing.T) {
	r := stored(t)
	first, second := r.checkpoint(), r.checkpoint()
	for range MaxCheckpoints - 1 {
		r.checkpoint()
	}
	r.must(r.reopen())
	if err := r.rollback(first); !errors.Is(err, ErrToken) {
		t.Errorf("the first gives %v", err)
	}
	r.must(r.rollback(second))
}

func TestWrongTokensChangeNothing(t *testing.T) {
	r := stored(t)
	expired := r.checkpoint()
	r.write(0, r.Size(), 1)
	kept := r.checkpoint()
	r.write(0, sector, 2)
	passed := r.checkpoint()
	r.must(r.rollback(Token(" " + strings.ToUpper(string(kept)) + "\n")))

	// A copy of the volume goes its own way, and numbers its checkpoints alike.
	twin := &rig{Volume: r.Volume, t: t, host: newHost(r.config), opens: 100}
	copy(twin.host.table.cached, r.host.table.cached)
	twin.must(twin.reopen())
	other := &rig{t: t, opens: 200}
	other.must(other.begin(create, r.config))
	r.checkpoint()
	r.write(0, sector, 3)
	r.queue.Run()

	table, contents := slices.Clone(r.host.table.cached), r.all()
	for token, want := range map[Token]string{
		expired: "has expired", passed: "went back past it", twin.checkpoint(): "not a checkpoint of this drive",
		other.checkpoint(): "not a checkpoint of this drive", "": "not a token", "2": "not a token", kept + "0": "not a token",
	} {
		if err := r.rollback(token); !errors.Is(err, ErrToken) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v", token, err)
		}
	}
	if !bytes.Equal(table, r.host.table.cached) || !bytes.Equal(contents, r.all()) {
		t.Error("something changed")
	}
}

func TestARollbackRightAfterAnotherKeepsBoth(t *testing.T) {
	c := config(mib, 16*kib)
	c.SegmentSize = sector
	r := newRig(t, c, newHost(c))
	// This scatters the free slots, which makes their sweep a long one.
	r.checkpoint()
	for i := range c.Size / sector {
		r.write(i*7%(c.Size/sector)*sector, sector, 2)
	}
	first := r.checkpoint()
	for i := range int64(200) {
		r.write(i*sector, sector, 1)
	}
	r.must(r.rollback(first))
	r.must(r.rollback(r.checkpoint()))
	r.must(r.reopen())
	if bytes.Contains(r.all(), []byte{1}) {
		t.Error("what the first rollback undid has come back")
	}
}

func TestARollbackThatWasNotSyncedSurvivesAKillAndThenALossOfPower(t *testing.T) {
	r := stored(t)
	token := r.checkpoint()
	r.write(0, 8*kib, 1)
	r.checkpoint()
	r.host.syncTo(r.host.synced + len(r.host.unsynced))
	r.Rollback(token, r.must)
	r.until(func() bool { return len(r.host.unsynced) > 0 }) // The header is in the page cache.
	_, err := reopen(new(device.Queue), r.fake, r.config, r.host.options(new(device.Queue), 9))
	r.must(err)
	copy(r.host.table.cached, r.host.table.disk[:recordsAt]) // The records reach the disk, and it does not.
	if r.must(r.reopen()); r.all()[0] != 1 {
		t.Error("the rollback is half done")
	}
}

// used gives a volume with versions, checkpoints and a rollback behind it.
func used(t failer) *rig {
	r := stored(t)
	r.write(0, 40*kib, 1)
	r.checkpoint()
	r.write(8*kib, 16*kib, 2)
	token := r.checkpoint()
	r.write(0, 12*kib, 3)
	r.must(r.rollback(token))
	r.write(20*kib, 8*kib, 4)
	r.must(r.do(device.Flush, 0, 0, nil))
	r.queue.Run()
	return r
}

func TestDamageIsNamedOrHarmless(t *testing.T) {
	r := used(t)
	want, tokens, sound := r.all(), r.Stats().Checkpoints, slices.Clone(r.host.table.cached)
	try := func(damage func(table []byte)) (err error) {
		copy(r.host.table.cached, sound)
		damage(r.host.table.cached)
		if err = r.reopen(); err == nil && (!bytes.Equal(r.all(), want) || !slices.Equal(r.Stats().Checkpoints, tokens)) {
			t.Fatal("a damaged table opens, and gives other contents")
		} else if err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		r.host.unsynced = nil
		r.host.contents.cached = slices.Clone(r.host.contents.disk)
		return err
	}
	r.host.contents.disk = slices.Clone(r.host.contents.cached)
	for i := range 200 {
		r.must(try(func(table []byte) { table[i] ^= 4 })) // The second header stands in.
		if try(func(table []byte) { table[i] ^= 4; table[headerRoom+i%100] ^= 4 }) == nil && i < 100 {
			t.Fatalf("byte %d of both headers is not covered", i)
		}
	}
	for i := recordsAt; i < len(sound); i++ {
		if try(func(table []byte) { table[i] ^= 4 }) == nil {
			t.Fatalf("byte %d is not covered", i)
		}
		_ = try(func(table []byte) { clear(table[i&^(recordSize-1):][:recordSize]) }) // Harmless for a free slot.
	}
}

func TestALaterFormatIsRefusedByName(t *testing.T) {
	r := stored(t)
	b := r.host.table.cached
	le.PutUint32(b[versionAt:], 2)
	le.PutUint32(b[sumAt:], headerSum(b[:le.Uint32(b[lengthAt:])]))
	if err := r.reopen(); err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "format version 2") {
		t.Error(err)
	}
}

// FuzzOpen mends the checksums, to reach what lies behind them.
func FuzzOpen(f *testing.F) {
	seed := used(f)
	table := seed.host.table.cached
	f.Add(table[bodyAt:le.Uint32(table[lengthAt:])], table[recordsAt:], string(seed.Stats().Checkpoints[0]))
	f.Fuzz(func(t *testing.T, body, records []byte, token string) {
		r := &rig{Volume: seed.Volume, t: t, host: newHost(seed.config)}
		b := r.host.table.cached
		copy(b, table[:bodyAt])
		length := bodyAt + copy(b[bodyAt:headerRoom], body)
		le.PutUint32(b[lengthAt:], uint32(length))
		le.PutUint32(b[sumAt:], headerSum(b[:length]))
		copy(b[recordsAt:], records)
		for i := recordsAt; i < len(b); i += recordSize {
			if le.Uint32(b[i+12:]) != 0 {
				le.PutUint32(b[i+12:], recordSum(b[i:], slot((i-recordsAt)/recordSize)))
			}
		}
		if r.reopen() == nil {
			_ = r.rollback(Token(token)) // It may be refused.
			r.write(0, r.Size(), 7)
			if bytes.Count(r.all(), []byte{7}) != int(r.Size()) {
				t.Fatal("a write does not read back")
			}
		}
	})
}
