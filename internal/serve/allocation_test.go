package serve_test

import (
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"testing"

	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/serve"
)

// allocationsPerRequest sends batches of 4 KiB random reads and writes over NBD
// to a drive in steady state, for as long as more holds. It counts the whole
// process's allocations: those of the server, the pacer, the FTL and the store.
func allocationsPerRequest(t testing.TB, timingOff bool, more func() bool) float64 {
	const size, block, depth, warmUp = 256 << 20, 4096, 32, 200
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	s, err := stack.New(image.Temporary(image.Scratch), stack.Plan{Drive: profile.Choice{Size: size}})
	must(err)
	defer func() { must(s.Close()) }()
	must(s.Precondition(context.Background(), stack.Steady, func(float64) {}))
	server, err := serve.Start(s, serve.Options{FrontEnds: []serve.FrontEnd{&serve.NBD{Listen: "0"}}, TimingOff: timingOff})
	must(err)
	defer func() { must(server.Stop(context.Background())) }()

	conn, err := net.Dial("tcp", strings.TrimPrefix(server.URI, "nbd://"))
	must(err)
	defer conn.Close()
	exchange := func(out, in []byte) {
		_, err := conn.Write(out)
		must(err)
		_, err = io.ReadFull(conn, in)
		must(err)
	}
	// The shortest handshake: the client's flags and NBD_OPT_EXPORT_NAME.
	exchange([]byte("\x00\x00\x00\x03IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x00"), make([]byte, 18+10))

	wire, random := binary.BigEndian, rand.New(rand.NewPCG(1, 2))
	var requests []byte
	payload, replies := make([]byte, block), make([]byte, depth*16+depth/2*block)
	batch := func() {
		requests = requests[:0]
		for i := range depth {
			writes := i % 2
			requests = wire.AppendUint32(wire.AppendUint32(requests, 0x25609513), uint32(writes))
			requests = wire.AppendUint64(wire.AppendUint64(requests, uint64(i)), random.Uint64N(size/block)*block)
			requests = append(wire.AppendUint32(requests, block), payload[:writes*block]...)
		}
		exchange(requests, replies)
	}
	for range warmUp {
		batch()
	}
	var before, after runtime.MemStats
	var sent float64
	runtime.ReadMemStats(&before)
	for ; more(); sent += depth {
		batch()
	}
	runtime.ReadMemStats(&after)
	return float64(after.Mallocs-before.Mallocs) / sent
}

func TestServedDriveDoesNotAllocatePerRequest(t *testing.T) {
	for _, timingOff := range []bool{true, false} {
		batches := 0
		// Free lists still grow now and then, and the monitor takes its samples.
		if got := allocationsPerRequest(t, timingOff, func() bool { batches++; return batches <= 200 }); got > 0.1 {
			t.Errorf("timing off is %v: %.3f allocations per request", timingOff, got)
		}
	}
}

func BenchmarkServedDrive(b *testing.B) {
	b.ReportMetric(allocationsPerRequest(b, true, b.Loop), "allocs/request")
}
