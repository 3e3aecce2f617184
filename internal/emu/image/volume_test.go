package image

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLossOfBothVolumeFilesIsNoticed(t *testing.T) {
	path := create(t)
	o := open(t, path, ReadWrite)
	o.saveVolume([]byte("a segment map"), func(err error) { check(t, err) })
	check(t, o.Close())
	for _, name := range volumeFiles {
		check(t, os.Remove(filepath.Join(path, name)))
	}
	o = open(t, path, ReadOnly)
	if _, err := o.drive.OpenVolume(o.queue); err == nil || !strings.Contains(err.Error(), "cannot be put in order") {
		t.Errorf("got %v", err)
	}
}

func TestContentsInAVolumesOrderAreNotCalledWhole(t *testing.T) {
	o := open(t, create(t), ReadWrite)
	o.saveVolume([]byte("a segment map"), func(err error) { check(t, err) })
	if err := o.drive.damaged(stateFile, os.ErrInvalid, ""); !strings.Contains(err.Error(), "in the order that "+o.path(volumeFiles[0])) {
		t.Errorf("got %v", err)
	}
}
