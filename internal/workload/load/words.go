package load

import (
	"flashemu/device"
	"flashemu/internal/base/units"
)

// smallestWord is the smallest access to flash memory, in bytes.
const smallestWord = 8

// Words reports whether s accesses less than a sector, as only memory allows.
func (s *Spec) Words() bool {
	n := s.BlockSize
	return s.AllowWords && n >= smallestWord && n < device.SectorSize && n&(n-1) == 0
}

func (s *Spec) parseBlockSize(text string) (int64, error) {
	n, err := units.ParseSize(text)
	if err == nil && (&Spec{BlockSize: n, AllowWords: s.AllowWords}).Words() {
		return n, nil
	}
	return units.ParseAligned(text)
}
