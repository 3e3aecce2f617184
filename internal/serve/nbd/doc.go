// Package nbd is the server's side of the Network Block Device protocol. A
// [Server] is one front end of a pacer's loop, and answers each request when the
// device's model says that it ends.
//
// It is written from the protocol's specification, doc/proto.md of the
// NetworkBlockDevice/nbd project. A client's handshake has a goroutine of its
// own. After it, the connection moves to the one goroutine that owns the
// device, which never blocks on a client and allocates nothing per request.
package nbd
