package store

import "flashemu/device"

// Frozen is a store that drops every change.
type Frozen struct{ device.Store }

// Write does nothing.
func (Frozen) Write([]byte, int64) error { return nil }

// Zero does nothing.
func (Frozen) Zero(int64, int64) error { return nil }
