package stack

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/private"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/image"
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
	Replaced workDone `json:"replaced,omitzero"`
}

// array is what a Stack has when its Top is an array.
type array struct {
	*raid.Array
	// replacing guards manifest, and lets one replacement run at a time.
	replacing sync.Mutex
	manifest  manifest
	// replaced is manifest.Replaced, for those who run the queue.
	replaced workDone
	// lastReads has the bytes at the last call of Reads.
	lastReads struct{ members, membersUnwritten, host, hostUnwritten int64 }
}

func (s *Stack) arrayOptions(m manifest) raid.Options {
	return raid.Options{TimingOnly: !s.Image.KeepsContents(), NoReadAround: !m.ReadAround}
}

// arrays makes and opens the arrays that keep records.
var arrays = private.Constructors[*raid.Array]()

func asMember(d *image.Drive) raid.Member {
	return arrays.Labelled(raid.Member{Device: d.Drive, Speed: arrayfile.Speed(d.Profile)}, d.Label())
}

func (s *Stack) buildArray(f *arrayfile.File, seed *uint64) error {
	plan, err := f.Plan()
	if err != nil {
		return err
	}
	s.Image.LabelSize = private.LabelSize
	a := &array{manifest: manifest{Version: manifestVersion, RecordsSize: arrays.StoreSize(plan), ReadAround: f.ReadsAround()}}
	if err := checkMemory(f.Members); err != nil {
		return err
	}
	var members []raid.Member
	for i, shared := range f.Members {
		p := new(*shared)
		if seed != nil {
			p.Drive.Seed = *seed
		}
		p.Drive.Seed += uint64(i) // Like members must not wear in step.
		d, err := s.Image.NewDrive(memberFolder(i), s.Queue, p)
		if err != nil {
			return fmt.Errorf("member %d: %w", i, err)
		}
		s.Drives, members = append(s.Drives, d), append(members, asMember(d))
		a.manifest.Profiles = append(a.manifest.Profiles, string(p.TOML()))
	}
	var records device.Store // A volume that ends with the process needs none.
	if s.Image.Persistent() {
		if records, err = s.Image.NewStore(recordsFile, arrays.StoreSize(plan)); err != nil {
			return err
		}
	}
	if a.Array, err = arrays.Create(s.Queue, plan, rand.Text(), records, members, s.arrayOptions(a.manifest)); err != nil {
		return err
	}
	s.Top, s.array = a.Array, a
	return s.saveManifest()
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

func (s *Stack) saveManifest() error {
	text, err := json.MarshalIndent(s.array.manifest, "", "  ")
	if err != nil {
		return err
	}
	return s.Image.WriteFile(manifestFile, sealManifest(append(text[1:], '\n')))
}

// sealManifest opens a JSON object with a line that has the checksum of the rest.
func sealManifest(rest []byte) []byte {
	return fmt.Appendf(nil, "{\"crc32c\": \"%08x\",%s", crc32.Checksum(rest, crc32.MakeTable(crc32.Castagnoli)), rest)
}

func (s *Stack) readManifest() (m manifest, err error) {
	text, err := s.Image.ReadFile(manifestFile, maxManifest)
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

func (s *Stack) openArray() error {
	m, err := s.readManifest()
	if err != nil {
		return err
	}
	if err := m.checkMemory(); err != nil {
		return err
	}
	records, err := s.Image.OpenStore(recordsFile, m.RecordsSize)
	if err != nil {
		return err
	}
	failures, err := arrays.Failures(records)
	if err != nil {
		return fmt.Errorf("%s: %w", recordsFile, err)
	}
	if len(failures) != len(m.Profiles) {
		return fmt.Errorf("%s lists %d members, and %s has %d; restore both from one copy", manifestFile, len(m.Profiles), recordsFile, len(failures))
	}
	s.Image.LabelSize = private.LabelSize
	members := make([]raid.Member, len(failures))
	for i := range members {
		d, err := s.openMember(i, failures[i] != "")
		if d != nil {
			members[i] = asMember(d)
		} else if err == nil {
			d, err = s.standIn(m.Profiles[i])
		}
		if err != nil {
			return fmt.Errorf("member %d: %w", i, err)
		}
		s.Drives = append(s.Drives, d)
	}
	a, err := arrays.Open(s.Queue, records, members, s.arrayOptions(m))
	if errors.Is(err, private.ErrArrayDamaged) {
		return fmt.Errorf("%s: %w", recordsFile, err)
	} else if err != nil {
		return err
	}
	s.Top, s.array = a, &array{Array: a, manifest: m, replaced: m.Replaced}
	return nil
}

// openMember gives nil for a member that the array must do without.
func (s *Stack) openMember(i int, failed bool) (*image.Drive, error) {
	if !s.Image.Has(memberFolder(i)) {
		return nil, nil
	}
	d, err := s.Image.OpenDrive(memberFolder(i), s.Queue)
	switch {
	case err == nil:
		return d, nil
	case failed:
		s.Image.Forget(d)
		return nil, nil
	}
	return nil, fmt.Errorf("%w. To go on without this member, move the folder %s away", err, memberFolder(i))
}

// standIn gives an empty drive that keeps a missing member's place in Drives.
func (s *Stack) standIn(text string) (*image.Drive, error) {
	p, err := profile.Parse(manifestFile, []byte(text))
	if err != nil {
		return nil, err
	}
	return image.Temporary(image.TimingOnly).NewDrive(".", s.Queue, p)
}

// Checkpoint saves the stack while it runs. It touches it only through run.
func (s *Stack) Checkpoint(run image.Runner) error {
	var saved, stopped error
	if s.array != nil {
		stopped = run(func() { saved = private.Of(s.array).Save() })
	}
	return errors.Join(saved, stopped, s.Image.Checkpoint(run))
}

// stamp marks the members of an array that is being closed as up to date.
func (s *Stack) stamp() error {
	if s.array == nil {
		return nil
	}
	// The records must not fall two generations behind the labels.
	if s.Image.Persistent() {
		if err := s.Image.Sync(); err != nil {
			return err
		}
	}
	return private.Of(s.array).Stamp()
}
