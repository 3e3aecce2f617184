package image

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/ftl"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/profile"
)

// A drive's files.
const (
	contentsFile = "contents"
	profileFile  = "profile.toml"
	mapFileName  = "map"
	stateFile    = "state"
	// cleanFile is there while the map and the state are exactly those of the
	// contents. It is a file of its own because removing one needs no free space.
	cleanFile = "clean"
)

// A Drive is an emulated drive with its files.
type Drive struct {
	*ftl.Drive
	Profile *profile.Profile
	// Contents is the drive's store, or nil if it keeps none.
	Contents device.Store

	image *Image
	// folder is the drive's own within the image: "." for the only one.
	folder      string
	profileText []byte
	mapFile     *mapFile
	// savedMap is the version of the map in mapFile, if mapKnown.
	savedMap uint64
	mapKnown bool
	// wasClean says that the drive had its cleanFile when it was opened.
	wasClean bool
	// sums is the sumsFile of the flash memory on it, if any.
	sums *store.File
	// allocation is nil where the holes in the contents tell as much.
	allocation *allocation
}

func (d *Drive) file(name string) string { return filepath.Join(d.folder, name) }
func (d *Drive) path(name string) string { return d.image.path(d.file(name)) }

// closeFiles closes those that are not among the image's stores.
func (d *Drive) closeFiles() {
	_ = d.mapFile.file.Close()
	if d.sums != nil {
		_ = d.sums.Close()
	}
}

// NewDrive makes an empty drive in a folder of the image.
func (im *Image) NewDrive(folder string, queue *device.Queue, p *profile.Profile) (*Drive, error) {
	return im.newDrive(folder, queue, p, Directly)
}

// newDrive touches the queue only through run.
func (im *Image) newDrive(folder string, queue *device.Queue, p *profile.Profile, run Runner) (*Drive, error) {
	d := &Drive{Profile: p, image: im, folder: folder, profileText: p.TOML()}
	if im.Persistent() {
		if err := os.MkdirAll(im.path(folder), 0o777); err != nil {
			return nil, err
		}
		if folder != "." {
			inheritOwner(im.path(folder))
		}
	}
	var built error
	stopped := run(func() { built = d.build(queue, im.NewStore) })
	if err := errors.Join(stopped, built); err != nil || im.mode == TimingOnly {
		return d, err
	}
	if !im.Persistent() {
		return d, d.allocateInMemory()
	}
	if err := d.newMap(); err != nil {
		return nil, err
	}
	if d.needsAllocation() {
		if err := d.useAllocation(im.NewStore); err != nil {
			return d, err
		}
	}
	return d, im.WriteFile(d.file(profileFile), d.profileText)
}

// build makes the drive of d's profile, on the contents that open gives.
func (d *Drive) build(queue *device.Queue, open func(name string, size int64) (device.Store, error)) (err error) {
	if err := bigmem.Check(d.Profile.Built().Memory()); err != nil {
		return usage.Wrap(err)
	}
	if d.Contents, err = open(d.file(contentsFile), d.Profile.Built().Size+d.image.LabelSize); err != nil {
		return err
	}
	movable, err := d.movable(d.Contents)
	if err == nil {
		d.Drive, err = ftl.New(queue, d.Profile.Built(), movable)
	}
	return err
}

func (d *Drive) newMap() error {
	entries, _ := private.Of(d).Map()
	file, err := store.Create(d.path(mapFileName), mapFileSize(len(entries)))
	if err == nil {
		inheritOwner(d.path(mapFileName))
		d.useMap(file)
	}
	return err
}

func (d *Drive) useMap(file *store.File) {
	entries, _ := private.Of(d).Map()
	d.mapFile = newMapFile(file, len(entries))
	d.image.drives = append(d.image.drives, d)
}

// OpenDrive opens the drive in a folder of the image, as it was last saved. After
// a crash it brings the map into line with the contents.
func (im *Image) OpenDrive(folder string, queue *device.Queue) (*Drive, error) {
	d := &Drive{image: im, folder: folder}
	saved, err := d.loadState()
	if err == nil && folder != "." {
		im.repairFolder(folder)
	}
	if err == nil {
		im.elastic.Store(saved != nil && saved.Elastic)
		err = d.loadProfile(saved)
	}
	if err == nil && im.mode == Extract {
		return d, d.extract(queue, saved)
	}
	d.wasClean = im.Has(d.file(cleanFile))
	clean := d.wasClean && saved != nil
	if err == nil {
		err = d.loadAllocation(saved, clean)
	}
	if err == nil {
		err = d.build(queue, im.OpenStore)
	}
	if err != nil {
		return nil, err
	}
	if err := d.restore(saved, clean); err != nil || !im.Persistent() {
		return d, err
	}
	if d.wasClean {
		if err := errors.Join(os.Remove(d.path(cleanFile)), syncDir(d.path("."))); err != nil {
			return d, err
		}
	}
	// These add what an earlier release did not keep. On a full disk the image must
	// open all the same, and each checkpoint tries again.
	_ = d.saveSize(d.Size())
	if saved != nil && saved.Allocated == nil && d.allocation != nil {
		_ = d.saveState(Directly)
	}
	return d, nil
}

// damaged gives the error for a damaged file. In mode Salvage it notes what is
// lost instead, and gives nil.
func (d *Drive) damaged(name string, cause error, loss string) error {
	path := d.path(name)
	switch {
	case errors.Is(cause, errNewerFormat) || errors.Is(cause, os.ErrPermission):
		return fmt.Errorf("%s: %w", path, cause)
	case d.image.mode != Salvage:
		return fmt.Errorf("%s is damaged: %w. %s; 'flashemu recover %s' makes the image usable again",
			path, cause, d.whereContents(), d.image.dir)
	}
	d.image.Losses = append(d.image.Losses, fmt.Sprintf("%s was damaged (%v); %s", path, cause, loss))
	return nil
}

// setAside keeps a damaged file under another name.
func (d *Drive) setAside(name string) error {
	if err := os.Rename(d.path(name), d.path(name)+".damaged"); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// loadState gives nil for a state that Salvage gives up.
func (d *Drive) loadState() (*state, error) {
	data, err := d.image.ReadFile(d.file(stateFile), maxState)
	var saved *state
	if err == nil {
		saved, err = decodeState(data)
	}
	if err == nil {
		return saved, nil
	}
	if err := d.damaged(stateFile, err, "wear and counters start again from a new drive's, as does what 'ctl retire' had set"); err != nil {
		return nil, err
	}
	return nil, d.setAside(stateFile)
}

func (d *Drive) loadProfile(saved *state) (err error) {
	d.profileText, err = d.image.ReadFile(d.file(profileFile), profile.MaxFile)
	if saved != nil && err == nil && !bytes.Equal(d.profileText, []byte(saved.Profile)) {
		err = errors.New("it has changed since the drive was made")
	}
	if saved != nil && err != nil {
		if err := d.damaged(profileFile, err, "it was put back as the drive was made"); err != nil {
			return err
		}
		d.profileText = []byte(saved.Profile)
		if err = d.setAside(profileFile); err == nil {
			err = d.image.WriteFile(d.file(profileFile), d.profileText)
		}
	}
	if err == nil {
		d.Profile, err = profile.Parse(d.path(profileFile), d.profileText)
	}
	if err == nil && saved != nil && saved.Policy != nil {
		d.Profile.Drive.Policy = *saved.Policy
	}
	return err
}

func (d *Drive) restore(saved *state, clean bool) error {
	err := d.loadMap()
	if !d.wasClean && d.image.mode != Salvage && errors.Is(err, errBadBlock) {
		d.image.Notices = append(d.image.Notices, fmt.Sprintf("%s is damaged (%v), as a loss of the host's power can leave it; "+
			"no data is lost, but what preconditioning or aging had mapped there is unmapped", d.path(mapFileName), err))
		err = nil
	}
	if err == nil && clean && d.mapFile.digest != saved.MapDigest {
		err = errors.New("it is not the map that was saved with the state")
	}
	if err != nil {
		if err := d.damaged(mapFileName, err, "the data was laid out on flash again where need be"); err != nil {
			return err
		}
		clean = false
	}
	if d.mapFile == nil {
		if err := errors.Join(d.setAside(mapFileName), d.newMap()); err != nil {
			return err
		}
	}
	if err := d.completeAllocation(clean); err != nil {
		return err
	}
	switch {
	case clean:
		err = private.Of(d).Restore(saved.Drive)
		_, d.savedMap = private.Of(d).Map()
		d.mapKnown = true
	case saved != nil:
		err = private.Of(d).Recover(saved.Drive)
	default:
		if err = d.salvageSize(); err == nil {
			err = private.Of(d).Recover(nil)
		}
	}
	if err != nil {
		return fmt.Errorf("%s does not fit its drive: %w. %s; remove the state file and run 'flashemu recover %s'",
			d.path(stateFile), err, d.whereContents(), d.image.dir)
	}
	return nil
}

func (d *Drive) loadMap() error {
	entries, _ := private.Of(d).Map()
	file, err := store.Open(d.path(mapFileName), mapFileSize(len(entries)), d.image.Persistent())
	if err != nil {
		return err
	}
	d.image.repair(d.file(mapFileName), file)
	d.useMap(file)
	return d.mapFile.load(entries)
}

// save writes the map, if it has changed, and then the state. The state is taken
// last, so that it is fresh when it reaches the disk.
func (d *Drive) save(run Runner) error {
	if !d.image.Persistent() {
		return nil
	}
	var entries []uint32
	var version uint64
	if err := run(func() { entries, version = private.Of(d).Map() }); err != nil {
		return err
	}
	var mapErr error
	if !d.mapKnown || version != d.savedMap {
		mapErr = d.mapFile.save(entries, run)
		d.savedMap, d.mapKnown = version, mapErr == nil
	}
	return errors.Join(mapErr, d.allocation.sync(), d.saveState(run))
}

func (d *Drive) saveState(run Runner) error {
	saved := state{Profile: string(d.profileText), MapDigest: d.mapFile.digest, Elastic: d.image.elastic.Load()}
	var size int64
	if err := run(func() {
		saved.Drive, size = private.Of(d).Snapshot(), d.Size()
		if d.allocation != nil {
			saved.Allocated = new(d.allocation.units.size())
		}
		if policy, ok := d.Config().Policy.(cvss.Policy); ok {
			saved.Policy = &policy
		}
	}); err != nil {
		return err
	}
	data, err := saved.encode()
	if err == nil {
		err = d.image.WriteFile(d.file(stateFile), data)
	}
	if err == nil {
		err = d.saveSize(size)
	}
	return err
}
