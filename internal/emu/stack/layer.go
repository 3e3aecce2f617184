package stack

import (
	"errors"
	"slices"

	"flashemu/device"
	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

// A Device is a block device that knows its holes. Every layer has one.
type Device interface {
	device.Device
	device.Sparse
}

// A layer is one device of a stack, with its part of the stat, its verbs and its
// files. The bottom one is a drive or an array, and each of the others sits on the
// one before. A layer embeds passThrough, and overrides what it changes.
type layer interface {
	// device is what the layer's hosts see. If its addresses are not those of its drive,
	// the layer is a translator.
	device() Device
	// loadDevice is where a load with no contents enters.
	loadDevice() device.Device
	// peek and bufferedSince are those of a power.Medium.
	peek(p []byte, offset int64) error
	bufferedSince(offset, limit int64) (length int64, since device.Time)

	// addStat and addSample change what the layers beneath have filled in.
	addStat(stat *result.Stat, eraseCounts bool)
	addSample(s *Sample)
	// addVerbs adds the verbs that the layer answers. It runs off the loop.
	addVerbs(verbs control.Verbs, h Host)

	// checkpoint saves what is quick to save while the stack runs.
	checkpoint() error
	// revised follows a change to the profile of one of the stack's drives.
	revised(member int) error
	// renew forgets the counters, before the drives forget their wear.
	renew() error
	// close saves what the drives' own files lack. No loop is running.
	close() error
}

// upperLayers lists, from the bottom up, the layers that a single drive may have on
// it. Each function pushes its layer if the profile or the image calls for one.
var upperLayers = []func(s *Stack, isNew bool) error{addElastic, addMemory}

// passThrough is the optional part of a layer, doing nothing.
type passThrough struct{}

func (passThrough) addSample(*Sample) {}
func (passThrough) checkpoint() error { return nil }
func (passThrough) revised(int) error { return nil }
func (passThrough) renew() error      { return nil }
func (passThrough) close() error      { return nil }

func (s *Stack) push(l layer) {
	s.layers, s.top = append(s.layers, l), l.device()
	s.putFaultsBefore(s.top)
}

func (s *Stack) topLayer() layer { return s.layers[len(s.layers)-1] }

// each calls f for every layer, from the top down, even after an error.
func (s *Stack) each(f func(layer) error) (err error) {
	for _, l := range slices.Backward(s.layers) {
		err = errors.Join(err, f(l))
	}
	return err
}

// Find gives the highest layer that has the methods of the interface T.
func Find[T any](s *Stack) (found T, ok bool) {
	for i := len(s.layers) - 1; i >= 0 && !ok; i-- {
		found, ok = s.layers[i].(T)
	}
	return found, ok
}
