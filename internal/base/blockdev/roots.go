package blockdev

import (
	"fmt"
	"os"
	"slices"
)

// Roots gives the mounts that show this process the whole of a file system that is
// directly on d. It leaves out bind mounts of a part, except for btrfs, whose
// subvolumes look the same. Unlike Claims, it never opens the device.
func (d Device) Roots() []Use {
	var uses []Use
	for _, m := range readMounts(procDir(0)) {
		if (m.root == "/" || m.fsType == "btrfs") && slices.ContainsFunc(m.devices(), d.same) {
			uses = append(uses, Use{Device: d.Path, Kind: Mounted, Where: m.point, FSType: m.fsType})
		}
	}
	return uses
}

// IsDirectlyUnder reports whether an open file lies in a file system on d itself.
func (d Device) IsDirectlyUnder(f *os.File) bool {
	under := beneathFile(fmt.Sprintf("%s/fd/%d", procDir(0), f.Fd()))
	return slices.ContainsFunc(under, d.same)
}
