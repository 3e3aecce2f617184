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
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/profile"
	"flashemu/raid"
)

// An array's image has these two files, and a drive's folder for each member.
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
	var members []raid.Member
	for i, shared := range f.Members {
		p := new(*shared)
		if seed != nil {
			p.Drive.Seed = *seed
		}
		p.Drive.Seed += uint64(i) // Like members must not wear in step.
		d, err := im.NewDrive(memberFolder(i), queue, p)
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", i, err)
		}
		a.Members, members = append(a.Members, d), append(members, asMember(d))
		a.manifest.Profiles = append(a.manifest.Profiles, string(p.TOML()))
	}
	var records device.Store // A volume that ends with the process needs none.
	if im.Persistent() {
		if records, err = im.NewStore(recordsFile, arrays.StoreSize(plan)); err != nil {
			return nil, err
		}
	}
	if a.Array, err = arrays.Create(queue, plan, rand.Text(), records, members, a.options()); err != nil {
		return nil, err
	}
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
	records, err := im.OpenStore(recordsFile, a.manifest.RecordsSize)
	if err != nil {
		return nil, err
	}
	failures, err := arrays.Failures(records)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", recordsFile, err)
	}
	if n := len(a.manifest.Profiles); len(failures) != n {
		return nil, fmt.Errorf("%s lists %d members, and %s has %d; restore both from one copy", manifestFile, n, recordsFile, len(failures))
	}
	im.LabelSize = private.LabelSize
	members := make([]raid.Member, len(failures))
	for i := range members {
		d, err := im.openMember(i, failures[i] != "", queue)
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
	if a.Array, err = arrays.Open(queue, records, members, a.options()); errors.Is(err, private.ErrArrayDamaged) {
		return nil, fmt.Errorf("%s: %w", recordsFile, err)
	}
	return a, err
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
	if d, aside, err = a.image.ReplaceDrive(a.Members[member], memberFolder(member), a.queue, p, run); err != nil {
		return nil, "", err
	}
	a.manifest.Profiles[member], a.manifest.Replaced = string(p.TOML()), replaced
	if err := a.saveManifest(); err != nil {
		a.image.Forget(d)
		return nil, "", err
	}
	return d, aside, nil
}

// Install starts the rebuild of a member on a drive from NewMember.
func (a *Array) Install(member int, d *Drive) error {
	a.Members[member] = d
	return a.Replace(member, asMember(d))
}

// SaveProfile records that a member has been revised.
func (a *Array) SaveProfile(member int) error {
	a.manifest.Profiles[member] = string(a.Members[member].Profile.TOML())
	return a.saveManifest()
}

// Stamp marks the members of an array that is being closed as up to date.
func (a *Array) Stamp() error {
	// The records must not fall two generations behind the labels.
	if a.image.Persistent() {
		if err := a.image.Sync(); err != nil {
			return err
		}
	}
	return private.Of(a).Stamp()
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
