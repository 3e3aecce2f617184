package nbd

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	sizeOnWire = "\x00\x00\x00\x02\x00\x00\x00\x00"
	blockSizes = "\x00\x03" + "\x00\x00\x02\x00" + "\x00\x00\x10\x00" + "\x04\x00\x00\x00"
)

func TestOptions(t *testing.T) {
	c := dial(t, start(t).addr, 3)
	want := func(got []string, want ...string) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	want(c.option(optList, nil, repServer, repAck), "\x00\x00\x00\x00", "")
	want(c.option(optInfo, []byte("\x00\x00\x00\x03any\x00\x03\x00\x03\x00\x01\x00\x63"), repInfo, repInfo, repInfo, repAck),
		"\x00\x00"+sizeOnWire+"\x01\x6d", "\x00\x01", blockSizes, "")

	c.option(optSetMetaContext, queries("base:allocation"), repErrInvalid)
	c.option(optStructuredReply, nil, repAck)
	for _, q := range [][]string{{}, {"base:"}, {"x-other:a", "base:allocation", "base:"}} {
		want(c.option(optListMetaContext, queries(q...), repMetaContext, repAck), "\x00\x00\x00\x00base:allocation", "")
	}
	c.option(optSetMetaContext, queries(), repAck)
	c.option(optSetMetaContext, queries("base:", "base:other"), repAck)
	c.option(optSetMetaContext, queries("base:allocation"), repMetaContext, repAck)
	c.option(optSetMetaContext, []byte{1}, repErrInvalid)

	want(c.option(optGo, make([]byte, 6), repInfo, repInfo, repAck), "\x00\x00"+sizeOnWire+"\x01\xed", blockSizes, "")
	c.structured = true
	c.ask(header{command: cmdBlockStatus, length: 512}, nil, errnoInval) // The failed option took the context away.
	c.ask(read(0, 512), nil, 0)
}

func TestBadOptionsAreRefusedAndTheHandshakeGoesOn(t *testing.T) {
	c := dial(t, start(t).addr, 3)
	c.option(5, nil, repErrUnsup) // STARTTLS
	c.option(999, []byte("data"), repErrUnsup)
	c.option(optList, []byte{0}, repErrInvalid)
	c.option(optStructuredReply, []byte{0}, repErrInvalid)
	for _, data := range []string{"", "\x00\x00\x00\x00", "\xff\xff\xff\xff\x00\x00", "\x00\x00\x00\x00\x00\x01", "\x00\x00\x00\x00\x00\x00\x00"} {
		c.option(optGo, []byte(data), repErrInvalid)
		c.option(optListMetaContext, []byte(data), repErrInvalid)
	}
	c.option(optListMetaContext, []byte("\x00\x00\x00\x00\xff\xff\xff\xff"), repErrInvalid)
	c.option(optGo, make([]byte, maxOption+1), repErrTooBig)
	c.option(optAbort, []byte("ignored"), repAck)
	c.wantClosed()
}

func TestExportName(t *testing.T) {
	f := start(t)
	for flags, zeroes := range map[uint32]int{0: 124, 1: 124, 3: 0} {
		c := dial(t, f.addr, flags)
		// A request may follow at once, and must survive the move to the loop.
		c.put(append(optionBytes(optExportName, []byte("any")), c.encode(read(0, 512), nil)...))
		if got := c.take(10 + zeroes); string(got) != sizeOnWire+"\x01\x6d"+strings.Repeat("\x00", zeroes) {
			t.Errorf("client flags %d: %x", flags, got)
		}
		if r := c.reply(); r.errno != 0 {
			t.Errorf("client flags %d: %+v", flags, r)
		}
	}
}

func TestBrokenHandshakesAreDroppedAndLogged(t *testing.T) {
	f := start(t)
	dial(t, f.addr, wire.Uint32([]byte("GET "))).wantClosed()
	f.untilLogged(`does not speak NBD: it began with "GET "`)
	for sent, logged := range map[string]string{
		"IHAVENOT\x00\x00\x00\x07\x00\x00\x00\x00": "wrong magic number",
		"IHAVEOPT\x00\x00\x00\x07\xff\xff\xff\xff": "longer than the limit",
	} {
		c := dial(t, f.addr, 3)
		c.put([]byte(sent))
		c.wantClosed()
		f.untilLogged(logged)
	}
	for range maxDropLogs {
		dial(t, f.addr, 4).wantClosed()
	}
	f.untilLogged("are not logged")
	f.connect(false).ask(read(0, 512), nil, 0)
}

func TestSilentClientIsDropped(t *testing.T) {
	p := defaultTimeouts
	p.handshake = time.Millisecond
	f := newFixture(t, "unix", p)
	c := dialOnly(t, f.addr)
	if _, err := io.ReadAll(c); err != nil {
		t.Fatal(err)
	}
	f.untilLogged("did not finish the handshake")
}

func TestSilentClientsCannotKeepOthersOut(t *testing.T) {
	f := newFixture(t, "unix", shortTimeouts)
	oldest := dial(t, f.addr, 3)
	oldest.option(optStructuredReply, nil, repAck)
	for range maxHandshakes - 1 {
		dial(t, f.addr, 3)
	}
	f.connect(false).ask(read(0, 512), nil, 0)
	oldest.wantClosed()
}

func TestConnectionsAreLimited(t *testing.T) {
	f := start(t)
	first := f.connect(false)
	for range maxConnections - 1 {
		f.connect(false)
	}
	c := dial(t, f.addr, 3)
	if why := c.option(optGo, make([]byte, 6), repErrPolicy); !strings.Contains(why[0], "256 connections") {
		t.Errorf("refused with %q", why)
	}
	f.adopt().ask(read(0, 512), nil, 0)

	must(t, first.Close())
	f.until("a place", func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		return f.admitted < maxConnections
	})
	c.option(optGo, make([]byte, 6), repInfo, repInfo, repAck)
	c.ask(read(0, 512), nil, 0)
}

func FuzzHandshake(f *testing.F) {
	f.Add(slices.Concat(optionBytes(optStructuredReply, nil), optionBytes(optSetMetaContext, queries("base:allocation")),
		optionBytes(optGo, []byte("\x00\x00\x00\x01a\x00\x01\x00\x01"))), true)
	f.Add(slices.Concat(optionBytes(optList, nil), optionBytes(optListMetaContext, queries()), optionBytes(optAbort, nil)), false)
	f.Add(slices.Concat(optionBytes(optInfo, make([]byte, 6)), optionBytes(optExportName, nil)), true)
	f.Fuzz(func(t *testing.T, options []byte, sparse bool) {
		var out bytes.Buffer
		var admitted int
		h := handshake{
			client: struct {
				io.Reader
				io.Writer
			}{io.MultiReader(strings.NewReader("\x00\x00\x00\x03"), bytes.NewReader(options)), &out},
			sparse:   sparse,
			describe: func() (int64, uint16, error) { return diskSize, 0, nil },
			admit:    func() error { admitted++; return nil },
		}
		err := h.run()
		if admitted > 1 || (admitted == 1) != (err == nil) || h.allocation && (!h.structured || !sparse) {
			t.Fatalf("admitted %d times with %+v: %v", admitted, h.features, err)
		}
		sent := out.Bytes()[18:]
		if err == nil && h.option == optExportName {
			sent = sent[:len(sent)-10]
		}
		for len(sent) > 0 {
			if len(sent) < 20 || wire.Uint64(sent) != magicOptionReply || int(wire.Uint32(sent[16:])) > len(sent)-20 {
				t.Fatalf("sent a broken reply: %x", sent)
			}
			sent = sent[20+wire.Uint32(sent[16:]):]
		}
	})
}
