package raid

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"flashemu/device"
)

// A frame is a magic word, a format version, the body's length and its CRC-32C,
// each in 4 bytes, and then the body.
const (
	frameHead     = 16
	formatVersion = 1
	// loggedVersion is the header's while a write-ahead log may hold changes. A
	// program that knows of no log then refuses the array.
	loggedVersion = 2

	headerMagic  = "FEAH"
	labelMagic   = "FEAL"
	journalMagic = "FEAJ"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// seal fills in the head of a frame whose body is in place.
func seal(frame []byte, magic string, version uint32) []byte {
	body := frame[frameHead:]
	copy(frame, magic)
	binary.LittleEndian.PutUint32(frame[4:], version)
	binary.LittleEndian.PutUint32(frame[8:], uint32(len(body)))
	binary.LittleEndian.PutUint32(frame[12:], crc32.Checksum(body, castagnoli))
	return frame
}

// readFrame gives nil if no whole frame of at most limit bytes is there.
func readFrame(store device.Store, offset, limit int64, magic string) ([]byte, error) {
	var head [frameHead]byte
	if err := store.Read(head[:], offset); err != nil || string(head[:4]) != magic {
		return nil, err
	}
	if v := binary.LittleEndian.Uint32(head[4:]); v > loggedVersion {
		return nil, fmt.Errorf("format version %d is later than this program's %d; use a newer flashemu", v, loggedVersion)
	}
	length := int64(binary.LittleEndian.Uint32(head[8:]))
	if length > limit-frameHead {
		return nil, nil
	}
	body := make([]byte, length)
	if err := store.Read(body, offset+frameHead); err != nil {
		return nil, err
	}
	if crc32.Checksum(body, castagnoli) != binary.LittleEndian.Uint32(head[12:]) {
		return nil, nil
	}
	return body, nil
}
