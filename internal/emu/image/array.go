package image

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/base/wal"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/profile"
	"flashemu/raid"
)

// An array's image has these two files, a log, and a drive's folder for each member.
const (
	manifestFile = "array.json"
	recordsFile  = "array.records"

	manifestVersion = 1
	maxManifest     = 128 * units.MiB
)

func memberFolder(i int) string { return fmt.Sprint("member", i) }

// A manifest is what it takes to open an array's records, and to stand in for a
// member that is missing.
type manifest struct {
	Version     int   `json:"format_version"`
	RecordsSize int64 `json:"records_size"`
	ReadAround  bool  `json:"read_around"`
	// Profiles has each member's, as TOML.
	Profiles []string `json:"profiles"`
	// Replaced has the counters of the drives that have been replaced.
	Replaced json.RawMessage `json:"replaced,omitempty"`
}

// arrays makes and opens the arrays that keep records.
var arrays = private.Constructors[*raid.Array]()

// An Array is a RAID volume with its files.
type Array struct {
	*raid.Array
	// Members has a stand-in for each drive that is missing.
	Members []*Drive

	image    *Image
	queue    *device.Queue
	manifest manifest

	log     *wal.Log
	logFile *loggedFile
	// worked is closed when the latest checkpoint is done with the files. pendingDone
	// completes one that ended after the loop had stopped.
	worked      chan struct{}
	pendingDone func()
	// successor is the target of the drive from NewMember.
	successor int64
}

// HasArray reports whether the image holds an array, and not one drive.
func (im *Image) HasArray() bool { return im.Has(manifestFile) || im.Has(recordsFile) }

func (a *Array) options() raid.Options {
	return raid.Options{TimingOnly: !a.image.KeepsContents(), NoReadAround: !a.manifest.ReadAround}
}

func asMember(d *Drive) raid.Member {
	return arrays.Labelled(raid.Member{Device: d.Drive, Speed: arrayfile.Speed(d.Profile)}, d.Label())
}

// NewArray makes an empty array. seed, if not nil, replaces that of its profiles.
func (im *Image) NewArray(queue *device.Queue, f *arrayfile.File, seed *uint64) (*Array, error) {
	plan, err := f.Plan()
	if err != nil {
		return nil, err
	}
	im.LabelSize = private.LabelSize
	a := &Array{image: im, queue: queue, manifest: manifest{Version: manifestVersion, RecordsSize: arrays.StoreSize(plan), ReadAround: f.ReadsAround()}}
	if err := checkMemory(f.Members); err != nil {
		return nil, err
	}
	var records device.Store // A volume that ends with the process needs none.
	if im.Persistent() {
		if records, err = a.openRecords(store.Create(im.path(recordsFile), a.manifest.RecordsSize)); err != nil {
			return nil, err
		}
	}
	var members []raid.Member
	for i, shared := range f.Members {
		p := new(*shared)
		if seed != nil {
			p.Drive.Seed = *seed
		}
		p.Drive.Seed += uint64(i) // Like members must not wear in step.
		d, err := a.withContents(arrays.FirstTarget(i), func() (*Drive, error) { return im.NewDrive(memberFolder(i), queue, p) })
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", i, err)
		}
		a.Members, members = append(a.Members, d), append(members, asMember(d))
		a.manifest.Profiles = append(a.manifest.Profiles, string(p.TOML()))
	}
	if a.Array, err = arrays.Create(queue, plan, rand.Text(), records, a.log, members, a.options()); err != nil {
		return nil, err
	}
	private.Of(a).ReportHeld(a.held)
	return a, a.saveManifest()
}

// OpenArray opens what NewArray made.
func (im *Image) OpenArray(queue *device.Queue) (_ *Array, err error) {
	a := &Array{image: im, queue: queue}
	if a.manifest, err = im.readManifest(); err != nil {
		return nil, err
	}
	if err := a.manifest.checkMemory(); err != nil {
		return nil, err
	}
	records, err := a.openRecords(store.Open(im.path(recordsFile), a.manifest.RecordsSize, im.Persistent()))
	if err != nil {
		return nil, err
	}
	roster, err := arrays.Roster(records)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", recordsFile, err)
	}
	if n := len(a.manifest.Profiles); len(roster) != n {
		return nil, fmt.Errorf("%s lists %d members, and %s has %d; restore both from one copy", manifestFile, n, recordsFile, len(roster))
	}
	im.LabelSize = private.LabelSize
	members := make([]raid.Member, len(roster))
	for i, entry := range roster {
		d, err := a.withContents(entry.Target, func() (*Drive, error) { return im.openMember(i, entry.Failed, queue) })
		if d != nil {
			members[i] = asMember(d)
		} else if err == nil {
			d, err = StandIn(queue, a.manifest.Profiles[i])
		}
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", i, err)
		}
		a.Members = append(a.Members, d)
	}
	if a.Array, err = arrays.Open(queue, records, a.liveLog(), members, a.options()); errors.Is(err, private.ErrArrayDamaged) {
		return nil, fmt.Errorf("%s: %w", recordsFile, err)
	} else if err != nil {
		return nil, err
	}
	private.Of(a).ReportHeld(a.held)
	for i, m := range a.Status().Members {
		switch {
		case m.Failure == "" || roster[i].Failed:
		case a.live():
			im.Notices = append(im.Notices, fmt.Sprintf("member %d is now failed for good, even if its drive is put back; 'flashemu ctl IMAGE replace %[1]d' rebuilds it while the image is served", i))
		default:
			im.Notices = append(im.Notices, fmt.Sprintf("member %d is not failed yet: put the right drive in %s, or else serving or aging the image fails it for good", i, im.path(memberFolder(i))))
		}
	}
	if a.live() {
		a.log.Checkpoint() // If the disk is too full for that, the log keeps its changes.
	}
	return a, nil
}

// StandIn gives an empty drive with no files, whose profile is that TOML text.
func StandIn(queue *device.Queue, text string) (*Drive, error) {
	p, err := profile.Parse(manifestFile, []byte(text))
	if err != nil {
		return nil, err
	}
	return Temporary(TimingOnly).NewDrive(".", queue, p)
}

// MemberProfile is the TOML of a member, as it was made.
func (a *Array) MemberProfile(member int) string { return a.manifest.Profiles[member] }

// Replaced is what the last NewMember was given to keep, or nil.
func (a *Array) Replaced() json.RawMessage { return a.manifest.Replaced }

// NewMember makes the files of a drive to take a member's place, and touches the
// queue only through run. It gives where the old drive's files now lie, if it had
// any. Install then puts the drive in the array. Calls must not overlap.
func (a *Array) NewMember(member int, p *profile.Profile, replaced json.RawMessage, run Runner) (d *Drive, aside string, err error) {
	old := a.Members[member]
	label, err := a.release(member, run)
	if err != nil {
		return nil, "", err
	}
	d, err = a.withContents(unattached, func() (d *Drive, err error) {
		d, aside, err = a.image.ReplaceDrive(old, memberFolder(member), a.queue, p, run)
		return d, err
	})
	if err != nil {
		return nil, "", err
	}
	a.manifest.Profiles[member], a.manifest.Replaced = string(p.TOML()), replaced
	if a.live() {
		err = label(d.Label())
	}
	if err = errors.Join(err, a.saveManifest()); err != nil {
		a.image.Forget(d)
		return nil, "", err
	}
	return d, aside, nil
}

// release ends all use of a failed member's files, and gives the function that labels
// the next drive.
func (a *Array) release(member int, run Runner) (label func(device.Store) error, err error) {
	var worked chan struct{}
	m, _ := a.Members[member].Contents.(*memberStore)
	stopped := run(func() {
		if a.successor, label, err = private.Of(a).Successor(member); err != nil {
			return
		}
		if worked = a.worked; m != nil {
			m.Store, m.view = removed{}, nil
		}
	})
	if err = errors.Join(stopped, err); err != nil {
		return nil, err
	}
	if worked != nil {
		<-worked
	}
	if m != nil {
		m.direct.working.Wait()
	}
	// A power loss must not take the array back to when it needed the old drive.
	return label, a.Sync()
}

// Relabel is NewMember for a failed member that is to be rebuilt on its own drive.
func (a *Array) Relabel(member int, run Runner) error {
	label, err := a.release(member, run)
	if err != nil || !a.live() {
		return err
	}
	return label(a.Members[member].Label())
}

// Install starts the rebuild of a member on a drive from NewMember, or after Relabel.
func (a *Array) Install(member int, d *Drive) error {
	a.Members[member] = d
	if m, ok := d.Contents.(*memberStore); ok {
		m.attach(a.successor)
	}
	err := a.Replace(member, asMember(d))
	if err != nil && a.log != nil {
		a.log.Drop(a.successor)
	}
	return err
}

// SaveProfile records that a member has been revised.
func (a *Array) SaveProfile(member int) error {
	a.manifest.Profiles[member] = string(a.Members[member].Profile.TOML())
	return a.saveManifest()
}

func (a *Array) saveManifest() error {
	text, err := json.MarshalIndent(a.manifest, "", "  ")
	if err != nil {
		return err
	}
	return a.image.WriteFile(manifestFile, sealManifest(append(text[1:], '\n')))
}

func (im *Image) readManifest() (m manifest, err error) {
	text, err := im.ReadFile(manifestFile, maxManifest)
	if err != nil {
		return m, err
	}
	rest := text[min(len(text), len(sealManifest(nil))):]
	switch err := json.Unmarshal(text, &m); {
	case m.Version > manifestVersion:
		return m, fmt.Errorf("%s has format version %d, and this build reads version %d; use a later flashemu", manifestFile, m.Version, manifestVersion)
	case err != nil || len(m.Profiles) == 0 || !bytes.Equal(text, sealManifest(rest)):
		return m, fmt.Errorf("%s is damaged or was edited; restore it from a copy", manifestFile)
	}
	return m, nil
}

// openMember gives nil for a member that the array must do without.
func (im *Image) openMember(i int, failed bool, queue *device.Queue) (*Drive, error) {
	if !im.Has(memberFolder(i)) {
		return nil, nil
	}
	d, err := im.OpenDrive(memberFolder(i), queue)
	switch {
	case err == nil:
		return d, nil
	case failed:
		im.Forget(d)
		return nil, nil
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("%w; run this as the owner of that file, or chown -R %s to yourself", err, im.dir)
	}
	return nil, fmt.Errorf("%w. To go on without this member, move the folder %s away", err, memberFolder(i))
}

// checkMemory refuses drives that fit one by one and not together.
func checkMemory(members []*profile.Profile) error {
	var need int64
	for _, p := range members {
		need += p.Drive.Memory()
	}
	if err := bigmem.Check(need); err != nil {
		return usage.Errorf("the members together: %w", err)
	}
	return nil
}

// checkMemory refuses an array that was made on a larger machine.
func (m manifest) checkMemory() (err error) {
	members := make([]*profile.Profile, len(m.Profiles))
	for i, text := range m.Profiles {
		if members[i], err = profile.Parse(manifestFile, []byte(text)); err != nil {
			return err
		}
	}
	return checkMemory(members)
}

// sealManifest opens a JSON object with a line that has the checksum of the rest.
func sealManifest(rest []byte) []byte {
	return fmt.Appendf(nil, "{\"crc32c\": \"%08x\",%s", crc32.Checksum(rest, crc32.MakeTable(crc32.Castagnoli)), rest)
}
