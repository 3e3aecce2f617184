package manage

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"flashemu/internal/base/usage"
)

// readSize gives the bytes of its device, which has deviceSize, that fs may write to.
// statfs will not do, as it leaves out the file system's own tables and its journal.
func (fs *fileSystem) readSize(kind string, deviceSize int64) (size int64, err error) {
	switch kind {
	case "btrfs":
		_, size, err = btrfsDevice(fs.root)
		return max(size, min(sizeBeforeResize(fs.root), deviceSize)), err
	case "xfs":
		size, err = xfsSize(fs.root)
	default:
		size, err = superblockSize(fs.device.Path, kind)
	}
	if errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 {
		return 0, usage.Errorf("reading the size of %s: %w; run manage as root", fs.root.Name(), err)
	} else if err != nil {
		return 0, fmt.Errorf("reading the size of %s: %w", fs.root.Name(), err)
	}
	return size, nil
}

func xfsSize(root *os.File) (int64, error) {
	const getGeometry = 0x8070587c // XFS_IOC_FSGEOMETRY_V4
	var geometry struct {
		blockSize  uint32
		_          [7]uint32
		dataBlocks uint64
		_          [72]byte
	}
	_, err := ioctl(root, getGeometry, unsafe.Pointer(&geometry))
	return int64(geometry.dataBlocks) * int64(geometry.blockSize), err
}

// superblockSize reads struct ext4_super_block or f2fs_super_block. The device's page
// cache holds the mounted file system's own copy, so an online resize shows at once.
func superblockSize(device, kind string) (int64, error) {
	const (
		superblockAt = 1024
		ext4Magic    = 0xef53
		ext4Has64Bit = 0x80
		f2fsMagic    = 0xf2f52010
	)
	f, err := os.Open(device)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	var block [512]byte
	if _, err := f.ReadAt(block[:], superblockAt); err != nil {
		return 0, err
	}
	word := func(at int) int64 { return int64(binary.LittleEndian.Uint32(block[at:])) }
	switch {
	case kind == "ext4" && word(0x38)&0xffff == ext4Magic:
		blocks := word(0x4)
		if word(0x60)&ext4Has64Bit != 0 {
			blocks |= word(0x150) << 32
		}
		return blocks << (10 + word(0x18)), nil
	case kind == "f2fs" && word(0) == f2fsMagic:
		return (word(36) | word(40)<<32) << word(16), nil
	}
	return 0, fmt.Errorf("%s has no %s superblock; manage needs a file system on this one device", device, kind)
}
