package vhost

import (
	"net"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/virtio"
	"flashemu/internal/serve/pacer"
)

// FuzzRing takes any bytes for a client's memory, with its ring and its log of
// unfinished requests in them. Nothing may be touched outside that memory.
func FuzzRing(f *testing.F) {
	const size, avail, used, logAt = 1024, 128, 160, 256
	for _, kind := range []uint64{virtio.TypeRead, virtio.TypeWrite, virtio.TypeDiscard, virtio.TypeGetID} {
		seed := make([]byte, size)
		virtio.Descriptor{Address: guestBase + 448, Length: 48, Flags: virtio.DescIndirect}.Put(seed, 0)
		link(seed[448:], 0, in(496, 16), out(512, 512), out(447, 1))
		copy(seed[496:], virtio.Encode(kind))
		seed[avail+2] = 1
		f.Add(seed)
	}
	d := &disk{bytes: make([]byte, 4096), hold: -1}
	loop, err := pacer.New(&d.queue, d, pacer.Options{Off: true})
	must(f, err)
	var running sync.WaitGroup
	running.Go(loop.Run)
	defer running.Wait()
	defer loop.Stop()
	kick, err := unix.Eventfd(0, unix.EFD_NONBLOCK)
	must(f, err)
	pair, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(f.TempDir(), "s")})
	must(f, err)
	f.Fuzz(func(t *testing.T, input []byte) {
		whole := make([]byte, 3*size)
		guest := whole[size : 2*size : 2*size]
		copy(guest, input)
		s := &session{loop: loop, conn: pair, features: offeredFeatures, arena: bigmem.ArenaIn(make([]byte, 16<<10))}
		s.memory = memory{{Region: virtio.Region{Guest: guestBase, Size: size}, bytes: guest, sealed: len(input)%2 == 0}}
		q := &queue{session: s, size: 8, kick: kick, call: -1, addresses: virtio.QueueAddresses{Avail: avail, Used: used}}
		s.queues[0] = q
		must(t, s.do(func() error { return q.start(guest[logAt:][:inflightSize(q.size)]) }))
		for range 4 {
			_ = s.do(func() error { q.Poll(); d.seen = nil; return nil }) // It may be dropped.
		}
		must(t, s.stop(q))
		if _, free := s.arena.Take(16 << 10); !free && s.dropReason == nil {
			t.Error("a payload was not freed")
		}
		if slices.Max(whole[:size])|slices.Max(whole[2*size:]) != 0 {
			t.Error("bytes outside the client's memory were written")
		}
	})
}
