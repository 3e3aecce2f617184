package attach

import (
	"strconv"

	"flashemu/internal/base/blockdev"
)

// throttleTarget is the read latency above which the kernel throttles buffered writes
// (block/blk-wbt.c). It is 0 where that is off, and writing -1 restores the default.
const throttleTarget = "queue/wbt_lat_usec"

// scaleThrottling stretches that target with the drive's times, until the detach. The
// kernel would otherwise take every slowed read for a sign of congestion.
func (a *Attachment) scaleThrottling(slowdown float64) {
	was := a.device.Attribute(throttleTarget)
	micros, _ := strconv.ParseFloat(was, 64) // Without the file, it is 0.
	if micros <= 0 || slowdown == 1 {
		return
	}
	if err := a.device.SetAttribute(throttleTarget, strconv.FormatFloat(micros*slowdown, 'f', 0, 64)); err != nil {
		a.log.Warn().Msgf("%s keeps %s = %s, so the kernel will throttle buffered writes beside reads: %v", a.Path(), throttleTarget, was, err)
		return
	}
	a.undo = append(a.undo, func() { _ = a.device.SetAttribute(throttleTarget, was) }) // The device may be gone.
}

// resetThrottling undoes scaleThrottling for a server that has died.
func resetThrottling(d blockdev.Device) {
	if was := d.Attribute(throttleTarget); was != "" && was != "0" {
		_ = d.SetAttribute(throttleTarget, "-1") // The device may be gone.
	}
}
