package nbd

import "time"

const (
	// maxConnections is how many clients may be past the handshake. The next is
	// refused. Adopted connections do not count.
	maxConnections = 256
	// maxHandshakes is how many clients may be in the handshake. The next takes
	// the place of the one that has been in it longest.
	maxHandshakes = 256
	// maxOption is the longest option that is parsed, in bytes.
	maxOption = 64 << 10

	// maxPayload is the longest read or write, in bytes.
	maxPayload = 64 << 20
	// preferredBlock is the request size that clients are told to prefer.
	preferredBlock = 4096
	// maxExtents bounds a block status reply, as each may cost a system call.
	maxExtents = 128

	// maxInFlight is how many requests of one connection are taken at once.
	// Past this or the bytes below, more wait in the client's socket.
	maxInFlight = 2048
	// ownBytes is payload memory that each connection has to itself, so that no
	// other client can hold up requests of the usual sizes.
	ownBytes = 1 << 20
	// sharedBytes is the payload memory that all connections borrow from, and
	// maxBorrowed is how much of it one may hold.
	sharedBytes = 256 << 20
	maxBorrowed = 128 << 20

	// inputBytes is how much one read of a socket may bring.
	inputBytes = 128 << 10
	// turnBytes is about how much payload a connection may move before the
	// others have their turn. It takes some tens of microseconds to copy.
	turnBytes = 256 << 10
	// loneTurnBytes is how much a connection may send at once when there is no
	// other. Its own later replies would wait behind those bytes anyway.
	loneTurnBytes = 2 << 20
	// maxVector is how many headers and payloads one system call sends.
	maxVector = 128
)

// timeouts are how long the server waits for a client. Tests shorten it.
type timeouts struct {
	// handshake is for the whole handshake.
	handshake time.Duration
	// stall is for a client that neither sends the rest of a request nor takes
	// its replies. An idle client may stay for ever.
	stall time.Duration
	// slow is for one that moves less than turnBytes in each sweep while it holds
	// memory that others wait for, or holds up a shutdown.
	slow time.Duration
	// sweep is the time between two looks at such clients.
	sweep time.Duration
}

var defaultTimeouts = timeouts{handshake: 30 * time.Second, stall: time.Minute, slow: 2 * time.Second, sweep: 500 * time.Millisecond}
