package rawdisk

import (
	"bytes"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
)

// A format is a kind of file that people mistake for a raw disk image.
type format struct {
	name   string
	offset int
	magic  string
	// unpack is the command that writes the raw image to standard output, and
	// convert the one that writes it to a second file.
	unpack, convert string
}

const (
	qemuImg = "qemu-img convert -O raw"
	// vhdMagic begins the last sector of every VHD, and the first of a growing one.
	vhdMagic = "conectix"
)

var formats = []format{
	{name: "a qcow2 image", magic: "QFI\xfb", convert: qemuImg},
	{name: "a QED image", magic: "QED\x00", convert: qemuImg},
	{name: "a VMDK image", magic: "KDMV", convert: qemuImg},
	{name: "a VMDK image", magic: "# Disk DescriptorFile", convert: qemuImg},
	{name: "a VDI image", offset: 64, magic: "\x7f\x10\xda\xbe", convert: qemuImg},
	{name: "a VHD image", magic: vhdMagic, convert: qemuImg + " -f vpc"},
	{name: "a VHDX image", magic: "vhdxfile", convert: qemuImg},
	{name: "an Android sparse image", magic: "\x3a\xff\x26\xed", convert: "simg2img"},
	{name: "compressed with gzip", magic: "\x1f\x8b\x08", unpack: "gzip -dc"},
	{name: "compressed with xz", magic: "\xfd7zXZ\x00", unpack: "xz -dc"},
	{name: "compressed with zstd", magic: "\x28\xb5\x2f\xfd", unpack: "zstd -dc"},
	{name: "compressed with lz4", magic: "\x04\x22\x4d\x18", unpack: "lz4 -dc"},
	{name: "compressed with bzip2", offset: 4, magic: "1AY&SY", unpack: "bzip2 -dc"},
	{name: "a zip archive", magic: "PK\x03\x04", unpack: "unzip -p"},
	{name: "a tar archive", offset: 257, magic: "ustar", unpack: "tar -xOf"},
}

// refuseFormat judges a file by its first and last sectors.
func refuseFormat(name string, head, tail []byte) error {
	for _, f := range formats {
		if !bytes.HasPrefix(head[min(f.offset, len(head)):], []byte(f.magic)) &&
			(f.magic != vhdMagic || !bytes.HasPrefix(tail, []byte(vhdMagic))) {
			continue
		}
		file := "FILE"
		if tail != nil {
			file = cmdline.Quote(name)
		}
		way := f.convert + " " + file + " disk.raw"
		if f.unpack != "" {
			way = f.unpack + " " + file + " | flashemu import - IMAGE --size SIZE"
		}
		return usage.Errorf("%s is %s, not a raw disk image. Use\n  %s\nor give --as-is to import its bytes as they stand", name, f.name, way)
	}
	return nil
}
