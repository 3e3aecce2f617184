package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"flashemu/device"
	"flashemu/internal/serve/pacer"
)

func eachKind(t *testing.T, test func(t *testing.T, f *fixture, c *client)) {
	patient := defaultTimeouts
	patient.slow = 20 * time.Second // A loaded machine must not look like a stalled client.
	for _, kind := range []string{"unix simple", "unix structured", "tcp structured", "unix adopted"} {
		t.Run(kind, func(t *testing.T) {
			network, replies, _ := strings.Cut(kind, " ")
			if f := newFixture(t, network, patient); replies == "adopted" {
				test(t, f, f.adopt())
			} else {
				test(t, f, f.connect(replies == "structured"))
			}
		})
	}
}

func TestCommandsReachTheDevice(t *testing.T) {
	eachKind(t, func(t *testing.T, f *fixture, c *client) {
		const longest = math.MaxUint32 &^ 511
		for h, want := range map[header]device.Request{
			{command: cmdRead, flags: cmdFlagFUA, offset: 1 << 32, length: 512}: {Op: device.Read, Offset: 1 << 32, Length: 512},
			{command: cmdWrite, flags: cmdFlagFUA, offset: 512, length: 512}:    {Op: device.Write, FUA: true, Offset: 512, Length: 512},
			{command: cmdFlush}: {Op: device.Flush},
			{command: cmdTrim, flags: cmdFlagFUA, offset: 512, length: longest}:          {Op: device.Trim, FUA: true, Offset: 512, Length: longest},
			{command: cmdWriteZeroes, length: longest}:                                   {Op: device.WriteZeroes, Length: longest},
			{command: cmdWriteZeroes, flags: cmdFlagNoHole | cmdFlagFUA, length: 1 << 9}: {Op: device.WriteZeroes, FUA: true, NoHole: true, Length: 512},
		} {
			c.ask(h, payloadOf(h), 0)
			var got device.Request
			f.do(func() { got = f.disk.last })
			if got.Data, got.Done = nil, nil; fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%+v became %+v", h, got)
			}
		}
	})
}

func payloadOf(h header) []byte {
	if h.command != cmdWrite {
		return nil
	}
	return filled(7, int(h.length))
}

func TestBadRequestsGetTheirErrorAndChangeNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, f *fixture, c *client) {
		tooLong, df := uint32(errnoInval), uint32(errnoInval)
		if c.structured {
			tooLong, df = errnoOverflow, 0
		}
		for h, errno := range map[header]uint32{
			read(1, 512):                 errnoInval,
			read(0, 511):                 errnoInval,
			read(diskSize-512, 1024):     errnoInval,
			read(1<<64-512, 1024):        errnoInval,
			read(0, maxPayload+512):      tooLong,
			read(0, 0):                   0,
			write(0, 0):                  0,
			write(3, 100_000):            errnoInval,
			write(diskSize-4<<20, 5<<20): errnoNoSpace,

			{command: cmdWrite, flags: cmdFlagNoHole, length: 512}:      errnoInval,
			{command: cmdRead, flags: cmdFlagDF, length: 512}:           df,
			{command: cmdTrim, offset: diskSize, length: 512}:           errnoInval,
			{command: cmdWriteZeroes, offset: diskSize, length: 512}:    errnoNoSpace,
			{command: cmdWriteZeroes, flags: 1 << 4, length: 512}:       errnoInval,
			{command: cmdBlockStatus}:                                   errnoInval,
			{command: cmdBlockStatus, offset: diskSize, length: 1 << 9}: errnoInval,
			{command: 5, length: 512}:                                   errnoInval,
			{command: 0xffff}:                                           errnoInval,
		} {
			c.ask(h, payloadOf(h), errno)
		}
		f.do(func() {
			if len(f.disk.sectors) > 0 {
				t.Errorf("%d sectors were written", len(f.disk.sectors))
			}
		})
	})
}

func TestDeviceErrors(t *testing.T) {
	eachKind(t, func(t *testing.T, f *fixture, c *client) {
		for err, errno := range map[error]uint32{
			device.ErrIO: 5, device.ErrNoSpace: 28, device.ErrReadOnly: 1, device.ErrInvalid: 22,
			errors.New("\x00\xff" + strings.Repeat("é", 5000)): 5,
		} {
			f.do(func() { f.disk.fail = fmt.Errorf("die 3: %w", err) })
			c.ask(write(0, 512), filled(1, 512), errno)
			said := c.ask(read(0, 3*pacer.MaxTransfer), nil, errno)
			if c.structured && (!bytes.HasPrefix(said, []byte("die 3: ")) || len(said) > 4096 || bytes.ContainsAny(said, "\x00\ufffd")) {
				t.Errorf("the message is %q", said)
			}
		}
	})
}

func TestLongestPayload(t *testing.T) {
	c := start(t).connect(true)
	data := make([]byte, maxPayload)
	if testing.Short() {
		data = data[:5<<20]
	} else {
		c.ask(write(0, maxPayload+512), make([]byte, maxPayload+512), errnoInval)
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	c.ask(write(1536, uint32(len(data))), data, 0)
	if !bytes.Equal(c.ask(read(1536, uint32(len(data))), nil, 0), data) {
		t.Error("read back something else")
	}
}

func TestDeviceThatShrinks(t *testing.T) {
	f := start(t)
	c := f.connect(true)
	f.do(func() { f.disk.size = 1 << 20 })
	c.ask(read(1<<20, 512), nil, errnoInval)
	c.ask(write(1<<20, 512), filled(1, 512), errnoNoSpace)
	c.ask(read(1<<20-512, 512), nil, 0)
	info := dial(t, f.addr, 3).option(optInfo, make([]byte, 6), repInfo, repInfo, repAck)
	if size := wire.Uint64([]byte(info[0][2:])); size != 1<<20 {
		t.Errorf("a new client is told of %d bytes", size)
	}
}

func TestBlockStatus(t *testing.T) {
	c := start(t).connect(true)
	want := func(h header, want ...uint32) {
		t.Helper()
		h.command = cmdBlockStatus
		var got []uint32
		for word := range slices.Chunk(c.ask(h, nil, 0), 4) {
			got = append(got, wire.Uint32(word))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%+v: got %d, want %d", h, got, want)
		}
	}
	c.ask(write(4096, 1024), filled(1, 1024), 0)
	want(header{length: 8192}, 4096, 3, 1024, 0, 3072, 3)
	want(header{length: 8192, flags: cmdFlagReqOne}, 4096, 3)
	want(header{offset: 4096, length: 512}, 512, 0)
	want(header{offset: 8192, length: 1<<32 - 512}, 1<<32-512, 3)
	for i := range uint64(maxExtents) {
		c.ask(write(1<<20+i*1024, 512), filled(1, 512), 0)
	}
	want(header{offset: 1 << 20, length: 1 << 20}, slices.Repeat([]uint32{512, 0, 512, 3}, maxExtents/2)...)
}

func TestRepliesComeOutOfOrder(t *testing.T) {
	eachKind(t, func(t *testing.T, f *fixture, c *client) {
		f.do(func() { f.disk.hold = func(r *device.Request) bool { return r.Offset == 0 } })
		slow, quick := c.send(read(0, 512), nil), c.send(read(512, 512), nil)
		first := c.reply()
		f.letGo()
		if second := c.reply(); first.cookie != quick || second.cookie != slow {
			t.Errorf("the replies came as %d, %d", first.cookie, second.cookie)
		}
	})
}

func TestBuffersCarryNothingOver(t *testing.T) {
	f := start(t)
	f.do(func() { f.disk.blank = true })
	writer, reader := f.connect(true), f.connect(false)
	for _, n := range []uint32{512, 4096, ownBytes, 2 * ownBytes, 5 << 20} {
		for _, c := range []*client{writer, reader} {
			writer.ask(write(0, n), filled(0xaa, int(n)), 0)
			if !bytes.Equal(c.ask(read(0, n), nil, 0), make([]byte, n)) {
				t.Errorf("a read of %d bytes shows an earlier write", n)
			}
		}
	}
}

// Several connections share one disk, and cut their requests anywhere.
func TestHistoriesMatchAByteArray(t *testing.T) {
	const sectors = 6 << 20 / 512
	f := start(t)
	clients := []*client{f.connect(true), f.connect(false), f.adopt()}
	want := make([]byte, sectors*512)
	rapid.Check(t, func(rt *rapid.T) {
		c := rapid.SampledFrom(clients).Draw(rt, "client")
		var stream []byte
		reads := map[uint64][]byte{}
		// The requests of a batch do not overlap, as they are in flight together.
		for at := rapid.IntRange(0, sectors-1).Draw(rt, "start"); at < sectors && len(c.sent) < 20; {
			longest := rapid.SampledFrom([]int{1, 8, 8, 8, 64, 64, 600, sectors}).Draw(rt, "longest")
			n := rapid.IntRange(1, min(longest, sectors-at)).Draw(rt, "sectors")
			h, part := read(uint64(at*512), uint32(n*512)), want[at*512:(at+n)*512]
			h.command = rapid.SampledFrom([]uint16{cmdRead, cmdRead, cmdWrite, cmdWrite, cmdTrim, cmdWriteZeroes}).Draw(rt, "command")
			stream = append(stream, c.encode(h, nil)...)
			switch h.command {
			case cmdRead:
				reads[c.cookie] = part
			case cmdWrite:
				_, _ = rand.NewChaCha8([32]byte{byte(c.cookie), byte(at)}).Read(part)
				stream = append(stream, part...)
			default:
				clear(part)
			}
			at += n
		}
		for _, cut := range rapid.SliceOfN(rapid.IntRange(1, 5000), 0, 8).Draw(rt, "cuts") {
			cut = min(cut, len(stream)-1)
			c.put(stream[:cut])
			stream = stream[cut:]
			f.do(func() {}) // Lets the server read that much.
		}
		c.put(stream)
		for len(c.sent) > 0 {
			if r := c.reply(); r.errno != 0 || !bytes.Equal(r.data, reads[r.cookie]) {
				t.Fatalf("request %d: error %d, or the wrong bytes", r.cookie, r.errno)
			}
		}
	})
}

func TestWaitingBehindOtherRepliesIsLateness(t *testing.T) {
	f := start(t)
	f.do(func() { f.disk.blank = true })
	c := f.connect(false)
	c.send(read(0, 16<<20), nil)
	f.until("the socket to fill", func() bool { return f.anyConn(func(c *conn) bool { return c.out.full }) })
	c.send(read(0, 512), nil)
	f.until("the second read", func() bool { return f.loop.Serving().Read.IOs == 2 })
	const pause = 30 * time.Millisecond
	time.Sleep(pause)
	c.reply()
	c.reply()
	serving, lateness, err := f.loop.Report()
	if err != nil || serving.Replies != 2 || lateness.Max < 0.99*float64(pause.Microseconds()) {
		t.Errorf("%d replies, lateness %+v, %v", serving.Replies, lateness, err)
	}
}

func TestNoAllocationPerRequest(t *testing.T) {
	eachKind(t, func(t *testing.T, f *fixture, c *client) {
		f.do(func() { f.disk.blank = true })
		var batch []byte
		var answer int
		for _, h := range []header{
			read(0, 4096), write(0, 4096), write(0, 64<<10), read(0, pacer.MaxTransfer+4096),
			{command: cmdFlush}, {command: cmdTrim, length: 4096}, {command: cmdWriteZeroes, length: 4096},
		} {
			batch = slices.Concat(batch, h.bytes(), payloadOf(h))
			if answer += 16; h.command == cmdRead && c.structured {
				answer += 12
			}
			if h.command == cmdRead {
				answer += int(h.length)
			}
		}
		replies := make([]byte, answer)
		// AllocsPerRun counts all goroutines, and leaves only one of them running.
		if allocs := testing.AllocsPerRun(50, func() {
			_, err := c.Write(batch)
			must(t, err)
			_, err = io.ReadFull(c.Conn, replies)
			must(t, err)
		}); allocs > 0 {
			t.Errorf("%v allocations for a batch of 7 requests", allocs)
		}
	})
}

// Whatever a client sends, each whole request before the first broken one gets
// exactly one well-formed reply, and the connection gives back all it took.
func FuzzTransmission(f *testing.F) {
	f.Add(slices.Concat(write(512, 512).bytes(), filled(1, 512), read(0, 4096).bytes(), header{command: cmdDisc}.bytes()), true)
	f.Add(slices.Concat(header{command: cmdBlockStatus, length: 1 << 20}.bytes(), header{command: cmdFlush}.bytes(), filled(9, 40)), true)
	f.Add(slices.Concat(header{command: cmdTrim, length: 1 << 20}.bytes(), read(1, 1).bytes(), write(0, 1<<25).bytes()), false)
	f.Fuzz(func(t *testing.T, stream []byte, structured bool) {
		server := start(t)
		server.do(func() { server.disk.blank, server.disk.size = true, 2*ownBytes })
		c := server.connect(structured)
		stream = bytes.Clone(stream[:min(len(stream), 16<<10)])
		for rest := stream; len(rest) >= requestSize; {
			h, ok := parseHeader(rest)
			size := requestSize
			if h.command == cmdWrite {
				size += int(h.length)
			}
			if !ok || h.command == cmdDisc || size > len(rest) {
				break
			}
			copy(rest, c.encode(h, nil)) // Cookies must differ.
			rest = rest[size:]
		}
		c.put(stream)
		_ = c.Conn.(*net.UnixConn).CloseWrite() // The server may have closed first.
		for len(c.sent) > 0 {
			c.reply()
		}
		c.wantClosed()
	})
}
