package image

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"flashemu/ftl"
)

const (
	// A state file is this line, with its version and the CRC-32C of the rest,
	// and then a state as JSON.
	stateHeader  = "flashemu state %d %08x\n"
	stateVersion = 1
	// maxState is above the state of a drive with the most blocks allowed.
	maxState = 1 << 30
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// errLater marks a file that is not damaged but too new, and must not be replaced.
var errLater = errors.New("use a later flashemu")

type state struct {
	// Profile repeats profile.toml under the checksum. Either can stand in for
	// the other.
	Profile string `json:"profile"`
	// MapDigest ties the state to the map that was saved with it.
	MapDigest uint32        `json:"map_digest"`
	Drive     *ftl.Snapshot `json:"drive"`
}

func (s *state) encode() ([]byte, error) {
	body, err := json.Marshal(s)
	if err != nil {
		return nil, err
	}
	return append(fmt.Appendf(nil, stateHeader, stateVersion, stateChecksum(stateVersion, body)), body...), nil
}

// stateChecksum covers the version too, so that a flipped bit in it is told from
// a later version.
func stateChecksum(version int, body []byte) uint32 {
	return crc32.Update(uint32(version), castagnoli, body)
}

func decodeState(data []byte) (*state, error) {
	header, body, _ := bytes.Cut(data, []byte("\n"))
	var version int
	var sum uint32
	_, err := fmt.Sscanf(string(header[:min(len(header), 100)])+"\n", stateHeader, &version, &sum)
	switch {
	case err != nil || string(header)+"\n" != fmt.Sprintf(stateHeader, version, sum):
		return nil, errors.New("its header is not that of a state file")
	case sum != stateChecksum(version, body):
		return nil, errors.New("its checksum does not match")
	case version != stateVersion:
		return nil, fmt.Errorf("it has format version %d, and this build reads version %d; %w", version, stateVersion, errLater)
	}
	s := new(state)
	if err := json.Unmarshal(body, s); err != nil {
		return nil, err
	}
	if s.Drive == nil {
		return nil, errors.New("it holds no drive")
	}
	return s, nil
}
