// Package nbdserver serves a [device.Device] over the Network Block Device
// protocol, and answers each request when the device's model says that it
// ends. [Serve] does so for a device of your own, as its [Options] say. A
// [Server] is the same as one front end of several in the flashemu command.
//
// It is written from the protocol's specification, doc/proto.md of the
// NetworkBlockDevice/nbd project. A client's handshake has a goroutine of its
// own. After it, the connection moves to the one goroutine that owns the
// device, which never blocks on a client and allocates nothing per request.
package nbdserver
