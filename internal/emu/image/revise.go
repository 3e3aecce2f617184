package image

import (
	"flashemu/cvss"
	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/store"
	"flashemu/internal/emu/profile"
)

// Revise gives the drive other settings, from the next time that it is opened. A
// crash before the image is closed leaves it damaged, so this is for a new copy.
func (d *Drive) Revise(p *profile.Profile) error {
	if policy, ok := p.Drive.Policy.(cvss.Policy); ok {
		if err := d.SetPolicy(policy); err != nil {
			return err
		}
	}
	d.Profile, d.profileText = p, p.TOML()
	return d.image.WriteFile(d.file(profileFile), d.profileText)
}

// Renew puts a new drive beneath the same contents. It has them mapped, and no wear
// or counters to show for it. Whatever was built on the old drive may only be closed.
func (d *Drive) Renew() error {
	if err := d.build(new(device.Queue), func(string, int64) (device.Store, error) { return d.Contents, nil }); err != nil {
		return err
	}
	d.mapKnown = false
	return private.Of(d).Recover(nil)
}

// overlay keeps the changes to a store of an image in mode Extract.
func (im *Image) overlay(base device.Store, size int64) (device.Store, error) {
	changes, err := im.keep(store.Scratch(size))
	if err != nil {
		return nil, err
	}
	return store.NewOverlay(base, changes, size), nil
}

// extract completes the opening of a drive in mode Extract. Without its map, the
// drive has a hole wherever its contents do, however it was preconditioned.
func (d *Drive) extract(queue *device.Queue, saved *state) error {
	errors := &d.Profile.Drive.Errors
	errors.Alpha, errors.Beta, errors.Gamma = 0, 0, 0
	if err := d.build(queue, d.image.OpenStore); err != nil {
		return err
	}
	return private.Of(d).Recover(saved.Drive)
}
