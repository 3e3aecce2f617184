package raid

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/wal"
)

// The store holds two copies of the header, then the map of moved chunks, and
// then the journal.
const (
	headerRoom = 4 << 20
	mapStart   = 2 * headerRoom
	// mapEntry is the size of a chunk's entry in the map: 0 for a chunk in its
	// own slot, and otherwise the slot plus 1, under 16 bits of checksum.
	mapEntry = 8
	slotBits = 48
)

type header struct {
	ID string `json:"id"`
	// Generation is in the label of every member that is up to date.
	Generation int64          `json:"generation"`
	Plan       Plan           `json:"plan"`
	Members    []*memberState `json:"members"`
	Counters   Counters       `json:"counters"`
}

type memberState struct {
	// Serial counts the drives that have been this member before.
	Serial int `json:"serial,omitempty"`
	// Failure says why the member is out of use, if it is.
	Failure string `json:"failure,omitempty"`
	// While Rebuilding, the member's first Rebuilt chunks can be read. All are
	// written.
	Rebuilding bool  `json:"rebuilding,omitempty"`
	Rebuilt    int64 `json:"rebuilt,omitempty"`
	// Lost lists, in order, the chunks that a rebuild could not recover.
	Lost []int64 `json:"lost,omitempty"`
}

// inServiceAt reports whether the member has not failed, and any rebuild has passed
// its chunk at.
func (s *memberState) inServiceAt(at int64) bool {
	return s.Failure == "" && (!s.Rebuilding || at < s.Rebuilt)
}

// validAt reports whether the member's chunk at can be trusted.
func (s *memberState) validAt(at int64) bool {
	_, lost := slices.BinarySearch(s.Lost, at)
	return s.inServiceAt(at) && !lost
}

type label struct {
	ID         string `json:"id"`
	Member     int    `json:"member"`
	Generation int64  `json:"generation"`
	Serial     int    `json:"serial"`
}

// records is the header and where it is kept.
type records struct {
	header
	store device.Store
	// log, if not nil, takes all changes to the store and to the members' contents.
	log *wal.Log
	// dirty is set while the store lacks a change, and closed once the log is done with.
	dirty, closed bool
}

// recordsTarget is the store's number in the log.
const recordsTarget = 0

// target is the number in the log of a member's contents. No two drives share one.
func target(member, serial int) int64 { return int64(serial)<<32 + int64(member) + 1 }

func frameJSON(limit int64, magic string, version uint32, v any) ([]byte, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	if int64(len(body)) > limit-frameHead {
		return nil, fmt.Errorf("%d bytes are more than the limit of %d", len(body), limit-frameHead)
	}
	return seal(append(make([]byte, frameHead), body...), magic, version), nil
}

func (l label) write(store device.Store) error {
	frame, err := frameJSON(private.LabelSize, labelMagic, formatVersion, l)
	if err == nil {
		err = store.Write(frame, 0)
	}
	if err != nil {
		return fmt.Errorf("saving the label of member %d: %w", l.Member, err)
	}
	return nil
}

// save writes the first copy and then the second, so the first that is whole is
// the latest.
func (r *records) save() error {
	if r.store == nil {
		return nil
	}
	r.dirty = true
	version := uint32(formatVersion)
	if r.log != nil && !r.closed {
		version = loggedVersion
	}
	frame, err := frameJSON(headerRoom, headerMagic, version, &r.header)
	for offset := int64(0); offset < mapStart && err == nil; offset += headerRoom {
		err = r.store.Write(frame, offset)
	}
	if err != nil {
		return fmt.Errorf("saving the array's records: %w", err)
	}
	r.dirty = false
	r.dropFailed()
	return nil
}

// dropFailed has the log leave failed members alone. They must be on record as failed.
func (r *records) dropFailed() {
	for i, m := range r.Members {
		if m.Failure != "" && r.log != nil {
			r.log.Drop(target(i, m.Serial))
		}
	}
}

// needsLog reports whether the array in store was stopped while its log was in use.
func needsLog(store device.Store) bool {
	var head [frameHead]byte
	return store.Read(head[:], 0) == nil && string(head[:4]) == headerMagic && binary.LittleEndian.Uint32(head[4:]) == loggedVersion
}

func (r *records) saveIfDirty() error {
	if r.dirty {
		return r.save()
	}
	return nil
}

func (r *records) load() error {
	for _, offset := range []int64{0, headerRoom} {
		body, err := readFrame(r.store, offset, headerRoom, headerMagic)
		if err != nil {
			return fmt.Errorf("the array's records: %w", err)
		}
		if body == nil {
			continue
		}
		if json.Unmarshal(body, &r.header) != nil || slices.ContainsFunc(r.Members, func(s *memberState) bool {
			return s == nil || s.Rebuilt < 0 || !slices.IsSorted(s.Lost)
		}) {
			break
		}
		return nil
	}
	return fmt.Errorf("the array's records are missing or %w", private.ErrArrayDamaged)
}

// newGeneration relabels the members, so that a copy of one made before now is known
// to be stale. reopen calls it, and so should whoever stops an array. If the host
// may lose power, a label's Write must be durable when it returns, and the last
// generation's records before the call.
func (a *Array) newGeneration() error {
	r := &a.records
	if r.store == nil {
		return nil
	}
	if err := r.saveIfDirty(); err != nil {
		return err
	}
	for i, m := range a.members {
		if m.failed() {
			continue
		}
		if err := (label{r.ID, i, r.Generation + 1, m.Serial}).write(m.labelStore); err != nil {
			return err
		}
	}
	r.Generation++
	err := r.save()
	if err != nil {
		r.Generation-- // The labels must never be two ahead of the store.
	}
	return err
}

// saveProgress writes the counters and a rebuild's progress to the store, and starts
// to empty the log. Nothing that the contents depend on waits for it.
func (a *Array) saveProgress() error {
	if log := a.records.log; log != nil {
		defer log.Checkpoint()
		if err := log.Stuck(); err != nil {
			return err // What room is left in the log is for trims.
		}
	}
	return a.records.save()
}

// A rosterEntry is what it takes to open a member.
type rosterEntry struct {
	// Failed members need no device.
	Failed bool
	Target int64
}

// roster lists the members of the array in store.
func roster(store device.Store) ([]rosterEntry, error) {
	r := records{store: store}
	if err := r.load(); err != nil {
		return nil, err
	}
	list := make([]rosterEntry, len(r.Members))
	for i, m := range r.Members {
		list[i] = rosterEntry{m.Failure != "", target(i, m.Serial)}
	}
	return list, nil
}

// checkLabels marks as failed the members that are not what the records expect.
func (a *Array) checkLabels() error {
	a.records.dropFailed()
	var found []string
	for i, m := range a.members {
		if m.failed() {
			continue
		}
		why, err := a.checkLabel(i)
		if err != nil {
			return err
		}
		if m.Failure = why; why != "" {
			a.records.dirty = true
			found = append(found, fmt.Sprintf("member %d %s", i, why))
		}
	}
	if len(found) > 0 && a.broken(-1) {
		return fmt.Errorf("%s; RAID %d cannot cover that, so put the right drives back",
			strings.Join(found, ", and "), a.shape.Level)
	}
	return nil
}

func (a *Array) checkLabel(i int) (failure string, err error) {
	m, r := a.members[i], &a.records
	if m.Device == nil {
		return "is missing", nil
	}
	if m.labelStore == nil {
		return "", a.checkMember(i, m.Member)
	}
	body, err := readFrame(m.labelStore, 0, private.LabelSize, labelMagic)
	if err != nil {
		return "", fmt.Errorf("the label of member %d: %w", i, err)
	}
	var l label
	switch {
	case json.Unmarshal(body, &l) != nil:
		return "has no label", nil
	case l.ID != r.ID:
		return "belongs to another array", nil
	case l.Member != i:
		return "", fmt.Errorf("the drive in place %d is member %d; put each member back in its own place", i, l.Member)
	case l.Serial != m.Serial:
		return "is stale (a drive that has been replaced)", nil
	case l.Generation < r.Generation:
		return fmt.Sprintf("is stale (generation %d, and the array is at %d)", l.Generation, r.Generation), nil
	case l.Generation > r.Generation+1: // One ahead is a newGeneration that was cut short.
		return "", fmt.Errorf("the array's records (generation %d) are older than member %d (%d); restore all of the image from one copy",
			r.Generation, i, l.Generation)
	}
	return "", nil
}

func mapValue(chunk, slot int64) uint64 {
	if slot == chunk {
		return 0
	}
	var p [16]byte
	binary.LittleEndian.PutUint64(p[:], uint64(chunk))
	binary.LittleEndian.PutUint64(p[8:], uint64(slot))
	return uint64(crc32.Checksum(p[:], castagnoli))<<slotBits | uint64(slot+1)
}

// saveMapEntry commits a migration, in one write that cannot be torn.
func (r *records) saveMapEntry(chunk, slot int64) error {
	if r.store == nil {
		return nil
	}
	if err := r.store.Write(binary.LittleEndian.AppendUint64(nil, mapValue(chunk, slot)), mapStart+mapEntry*chunk); err != nil {
		return fmt.Errorf("saving the array's map: %w", err)
	}
	return nil
}

var errMapDamaged = fmt.Errorf("the array's map of moved chunks is %w", private.ErrArrayDamaged)

func (a *Array) loadMap() error {
	const step = 1 << 20
	a.slotOf, a.chunkIn = map[int64]int64{}, map[int64]int64{}
	var page []byte
	for at, end := int64(0), a.chunks*mapEntry; at < end; {
		n, hole := a.records.store.Extent(mapStart+at, a.journal.start-mapStart-at)
		if !hole {
			n = min(n, step, end-at)
			page = slices.Grow(page[:0], int(n))[:n]
			if err := a.records.store.Read(page, mapStart+at); err != nil {
				return fmt.Errorf("the array's map: %w", err)
			}
			if err := a.parseMap(page, at/mapEntry); err != nil {
				return err
			}
		}
		at += n
	}
	for slot := range a.chunkIn {
		if _, left := a.slotOf[slot]; slot < a.chunks && !left {
			return errMapDamaged
		}
	}
	return nil
}

func (a *Array) parseMap(page []byte, chunk int64) error {
	for ; len(page) >= mapEntry; page, chunk = page[mapEntry:], chunk+1 {
		value := binary.LittleEndian.Uint64(page)
		if value == 0 {
			continue
		}
		slot := int64(value&(1<<slotBits-1)) - 1
		if _, taken := a.chunkIn[slot]; taken || slot < 0 || slot >= a.stripes*a.slots || value != mapValue(chunk, slot) {
			return errMapDamaged
		}
		a.slotOf[chunk], a.chunkIn[slot] = slot, chunk
	}
	return nil
}
