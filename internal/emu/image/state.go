package image

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"flashemu/cvss"
	"flashemu/internal/base/private"
)

const (
	// A sealed file is this line, with its kind, its version and the CRC-32C of the
	// rest, and then JSON.
	sealHeader   = "flashemu %s %d %08x\n"
	stateVersion = 1
	// maxState is above the state of a drive with the most blocks allowed.
	maxState = 1 << 30
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// errNewerFormat marks a file that is not damaged but too new, and must not be
// replaced.
var errNewerFormat = errors.New("use a later flashemu")

type state struct {
	// Profile repeats profile.toml under the checksum. Either can stand in for
	// the other.
	Profile string `json:"profile"`
	// MapDigest ties the state to the map that was saved with it.
	MapDigest uint32            `json:"map_digest"`
	Drive     *private.Snapshot `json:"drive"`
	// Allocated counts the units in the allocation file, and is nil if there is none.
	Allocated *int64 `json:"allocated,omitempty"`
	// Elastic says that the contents are in the order of a volume's segments, so
	// that the loss of that volume's files is noticed.
	Elastic bool `json:"elastic,omitempty"`
	// Policy may have changed since the profile was written.
	Policy *cvss.Policy `json:"policy,omitempty"`
}

func (s *state) encode() ([]byte, error) { return seal("state", s) }

func seal(kind string, v any) ([]byte, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return append(fmt.Appendf(nil, sealHeader, kind, stateVersion, stateChecksum(stateVersion, body)), body...), nil
}

// stateChecksum covers the version too, so that a flipped bit in it is told from
// a later version.
func stateChecksum(version int, body []byte) uint32 {
	return crc32.Update(uint32(version), castagnoli, body)
}

func unseal(kind string, data []byte, v any) error {
	header, body, _ := bytes.Cut(data, []byte("\n"))
	var version int
	var sum uint32
	_, err := fmt.Sscanf(string(header[:min(len(header), 100)])+"\n", sealHeader, new(string), &version, &sum)
	switch {
	case err != nil || string(header)+"\n" != fmt.Sprintf(sealHeader, kind, version, sum):
		return fmt.Errorf("its header is not that of a %s file", kind)
	case sum != stateChecksum(version, body):
		return errors.New("its checksum does not match")
	case version != stateVersion:
		return fmt.Errorf("it has format version %d, and this build reads version %d; %w", version, stateVersion, errNewerFormat)
	}
	return json.Unmarshal(body, v)
}

func decodeState(data []byte) (*state, error) {
	s := new(state)
	if err := unseal("state", data, s); err != nil {
		return nil, err
	}
	if s.Drive == nil {
		return nil, errors.New("it holds no drive")
	}
	return s, nil
}
