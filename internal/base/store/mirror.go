package store

import (
	"bytes"
	"os"

	"flashemu/device"
)

// A Mirror is a store whose changes also go to a copy, and go there second.
type Mirror struct {
	device.Store
	Copy device.Store
}

func (m Mirror) Write(p []byte, offset int64) error {
	if err := m.Store.Write(p, offset); err != nil {
		return err
	}
	return m.Copy.Write(p, offset)
}

// Zero zeroes both.
func (m Mirror) Zero(offset, length int64) error {
	if err := m.Store.Zero(offset, length); err != nil {
		return err
	}
	return m.Copy.Zero(offset, length)
}

// Match makes dst read as src does, by writing only the blocks that differ.
func Match(dst, src device.Store, size int64) error {
	const block = 4 << 10
	want, have := make([]byte, chunk), make([]byte, chunk)
	for offset := int64(0); offset < size; offset += chunk {
		n := min(chunk, size-offset)
		if err := src.Read(want[:n], offset); err != nil {
			return err
		}
		if err := dst.Read(have[:n], offset); err != nil {
			return err
		}
		for at := int64(0); at < n; at += block {
			if end := min(at+block, n); !bytes.Equal(want[at:end], have[at:end]) {
				if err := dst.Write(want[at:end], offset+at); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// Boot gives the host kernel's boot ID.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Without /proc, all boots count as one.
	return string(id)
}
