package blockdev

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const mountinfo = `25 1 7:3 / /mnt/my\040disk\134 rw,relatime shared:1 master:2 - ext4 /dev/loop3 rw
26 25 0:41 /sub /srv rw - btrfs /dev/nbd0p1 rw,ssd
27 25 0:42 / /run/a\040-\040b rw - tmpfs  rw
not a mount
`

func TestParseMounts(t *testing.T) {
	want := []mount{
		{25, 1, unix.Mkdev(7, 3), `/mnt/my disk\`, "ext4", "/dev/loop3", "/"},
		{26, 25, unix.Mkdev(0, 41), "/srv", "btrfs", "/dev/nbd0p1", "/sub"},
		{27, 25, unix.Mkdev(0, 42), "/run/a - b", "tmpfs", "", "/"},
	}
	if got := parseMounts(mountinfo); !slices.Equal(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func FuzzParseMounts(f *testing.F) {
	f.Add(mountinfo)
	f.Fuzz(func(t *testing.T, text string) {
		if got, most := len(parseMounts(text)), strings.Count(text, " - "); got > most {
			t.Errorf("%d mounts from %d separators", got, most)
		}
	})
}

func TestFindRefusesOtherFiles(t *testing.T) {
	for _, path := range []string{t.TempDir(), "/dev/null"} {
		if _, err := Find(path); !errors.Is(err, ErrNotBlock) {
			t.Errorf("%s: %v", path, err)
		}
	}
}
