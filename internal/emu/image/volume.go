package image

import (
	"errors"
	"fmt"
	"os"

	"flashemu/cvss"
	"flashemu/device"
	"flashemu/internal/base/store"
)

// volumeFiles each hold an elastic volume's segment map. There are two because,
// unlike the drive's map, nothing could make it again from the contents.
var volumeFiles = [...]string{"volume", "volume.copy"}

// maxVolumeFile is above the longest map of the most segments.
const maxVolumeFile = 128 << 20

// NewVolume puts an elastic volume on the image's only drive.
func (d *Drive) NewVolume(queue *device.Queue) (*cvss.Volume, error) {
	return cvss.NewVolume(queue, d.Drive, nil, d.image.saveVolume)
}

// LacksVolume reports whether the image would be opened again with no elastic volume.
func (im *Image) LacksVolume() bool { return im.Persistent() && !im.elastic.Load() }

// OpenVolume gives the drive's elastic volume, or nil if it has none.
func (d *Drive) OpenVolume(queue *device.Queue) (*cvss.Volume, error) {
	im := d.image
	var damage []error
	for _, name := range volumeFiles {
		var v *cvss.Volume
		record, err := im.ReadFile(name, maxVolumeFile)
		if err == nil {
			v, err = cvss.NewVolume(queue, d.Drive, append([]byte{}, record...), im.saveVolume)
		}
		if err == nil {
			im.elastic.Store(true)
			// The other may be damaged, or one save behind.
			return v, im.repairVolumeFiles(record)
		}
		if !errors.Is(err, os.ErrNotExist) || im.elastic.Load() {
			damage = append(damage, fmt.Errorf("%s: %w", im.path(name), err))
		}
	}
	if damage == nil {
		return nil, nil
	}
	return nil, fmt.Errorf("%w\nThe volume's segments cannot be put in order without one of these files", errors.Join(damage...))
}

func (im *Image) repairVolumeFiles(record []byte) error {
	for _, name := range volumeFiles {
		if stored, _ := im.ReadFile(name, maxVolumeFile); string(stored) != string(record) {
			// On a full disk the image must open all the same, and no copy is better
			// than one that is behind. The next save makes it again.
			err := im.WriteFile(name, record)
			if err != nil && (!errors.Is(store.HostError(err), device.ErrNoSpace) || im.Has(name) && os.Remove(im.path(name)) != nil) {
				return err
			}
		}
	}
	return nil
}

// saveVolume is a cvss.SaveFunc.
func (im *Image) saveVolume(record []byte, done func(error)) {
	write := func() error {
		err := im.Sync()
		for i := 0; i < len(volumeFiles) && err == nil; i++ {
			err = im.WriteFile(volumeFiles[i], record)
		}
		if err != nil {
			return store.HostError(err)
		}
		im.elastic.Store(true)
		return nil
	}
	switch {
	case !im.Persistent():
		done(nil)
	case im.post == nil:
		done(write())
	default:
		im.inBackground(func() {
			err := write()
			_ = im.post(func() { done(err) }) // A stopped loop has no one left to answer.
		})
	}
}
