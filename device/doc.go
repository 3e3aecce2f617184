// Package device holds what every emulated device shares. A [Device] takes a
// [Request] and completes it at the [Time] the hardware would have. It keeps
// that time on a [Queue] of [Event] values, and its contents in a [Store].
//
// A device never reads the clock, sleeps or starts a goroutine. Whoever owns
// the queue hands it the time, so the same device runs in real time or in
// virtual time, and the same requests give the same result. Nothing here is
// safe for concurrent use: one goroutine owns a queue and all devices on it.
package device
