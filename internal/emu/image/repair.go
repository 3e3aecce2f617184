package image

import (
	"fmt"
	"path/filepath"
	"slices"

	"flashemu/internal/base/store"
)

// repairFolder makes durable what a process that did not close it has renamed or removed
// there, as all that follows builds on that. If it fails, so does every Sync.
func (im *Image) repairFolder(folder string) {
	if !im.Persistent() || im.Has(filepath.Join(folder, cleanFile)) {
		return
	}
	if err := syncDir(im.path(folder)); err != nil {
		im.folderErr = store.HostError(err)
	}
}

// repair makes sure that what a store reads back is on the host's disk, unless its
// drive was closed cleanly. The absence of cleanFile is the only note that a failed sync
// needs, so neither a kill nor a disk that takes no writes can lose it.
func (im *Image) repair(name string, file *store.File) {
	folder := filepath.Dir(name)
	if !im.Persistent() || im.Has(filepath.Join(folder, cleanFile)) ||
		slices.ContainsFunc(im.drives, func(d *Drive) bool { return d.folder == folder && d.wasClean }) || !file.Repair() {
		return
	}
	outcome := "what was still cached has been written again, but other writes since the last flush that succeeded may be lost"
	if err := file.Sync(); err != nil {
		outcome = fmt.Sprintf("it still does, so every flush will fail (%v); mend the disk and start again before it is unmounted, or copy the image to another", err)
	}
	im.Losses = append(im.Losses, fmt.Sprintf("the host's disk failed to take writes to %s; %s", im.path(name), outcome))
}
