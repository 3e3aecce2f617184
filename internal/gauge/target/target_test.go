package target

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
	"flashemu/nbdserver"
)

const testSize = 8 << 20

func TestParseURI(t *testing.T) {
	for text, want := range map[string]address{
		"nbd+unix:///?socket=/tmp/a+b":      {"unix", "/tmp/a+b", ""},
		"nbd+unix:///disk?socket=a%20b":     {"unix", "a b", "disk"},
		"nbd+unix://?socket=%00/abstract":   {"unix", "@/abstract", ""},
		"NBD://127.0.0.1":                   {"tcp", "127.0.0.1:10809", ""},
		"nbd://[::1]:7/hello%20world":       {"tcp", "[::1]:7", "hello world"},
		"nbd://localhost//disk":             {"tcp", "localhost:10809", "/disk"},
		"nbds://localhost":                  {place: "TLS"},
		"nbd+unix:///":                      {place: "names no socket"},
		"nbd:unix:/tmp/s":                   {place: "not an NBD URI"},
		"http://localhost/":                 {place: "not an NBD URI"},
		"nbd+unix:///?socket=s&tls-type=no": {place: `"tls-type" does not apply`},
	} {
		got, err := parseURI(text)
		switch {
		case !IsURI(text):
			t.Errorf("%s is not taken for a URI", text)
		case want.network == "" && (!usage.Is(err) || !strings.Contains(err.Error(), want.place)):
			t.Errorf("%s: got %v, want %q", text, err, want.place)
		case want.network != "" && got != want:
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
}

func FuzzParseURI(f *testing.F) {
	f.Add("nbd+unix:///disk?socket=a%20b")
	f.Add("nbd://[::1]:7/x")
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := parseURI(text); err == nil && (a.place == "" || a.network == "") || err != nil && !usage.Is(err) {
			t.Fatalf("%+v, %v", a, err)
		}
	})
}

func TestControlPathIsTrustedOnlyOverAUnixSocket(t *testing.T) {
	text := control.Description{Version: "1", Control: "/run/c", Slowdown: 10, Timing: "model"}.String()
	if e := described(text, address{network: "unix"}); *e != (Emulator{Control: "/run/c", Timing: "model", Slowdown: 10}) {
		t.Errorf("unix: %+v", e)
	}
	if e := described(text, address{network: "tcp"}); *e != (Emulator{Timing: "model", Slowdown: 10}) {
		t.Errorf("tcp: %+v", e)
	}
	if e := described(`{"flashemu":"1","slowdown":-3}`, address{}); e.Slowdown != 1 {
		t.Errorf("an impossible slowdown gave %+v", e)
	}
	if described("a disk", address{}) != nil || described("{}", address{}) != nil {
		t.Error("another server's description was taken for an emulator's")
	}
}

// script is a server that says what it says, whatever it is told.
func script(says []byte) io.ReadWriter {
	return struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(says), io.Discard}
}

func greeting(flags uint16) []byte {
	return be.AppendUint16(be.AppendUint64(be.AppendUint64(nil, magicGreeting), magicOption), flags)
}

func optionReply(b []byte, kind uint32, data []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(be.AppendUint64(b, magicOptionReply), optGo), kind)
	return append(be.AppendUint32(b, uint32(len(data))), data...)
}

func TestHandshake(t *testing.T) {
	size := be.AppendUint16(be.AppendUint64(nil, 4096), 1)
	padded := append(size, make([]byte, 124)...)
	for want, says := range map[string][]byte{
		"does not speak NBD": []byte(`{"error":"a control socket says this"}`),
		"oldstyle":           append(be.AppendUint64(nil, magicGreeting), make([]byte, 10)...),
		"demands TLS":        optionReply(greeting(3), repErrTLS, nil),
		"no export named":    optionReply(greeting(3), repErrUnknown, nil),
		"no usable size":     optionReply(greeting(3), repAck, nil),
		"stopped during":     greeting(3),
	} {
		if _, err := handshake(script(says), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for name, says := range map[string][]byte{
		"plain newstyle": append(greeting(0), padded...),
		"no NBD_OPT_GO":  append(optionReply(greeting(3), repErrUnsup, nil), size...),
	} {
		if e, err := handshake(script(says), ""); err != nil || e.size != 4096 {
			t.Errorf("%s: %+v, %v", name, e, err)
		}
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add(optionReply(optionReply(greeting(3), repInfo, make([]byte, 12)), repAck, nil))
	f.Fuzz(func(t *testing.T, says []byte) {
		if e, err := handshake(script(says), ""); err == nil {
			if described(e.description, address{}); e.size < 0 || e.minBlock < 1 {
				t.Fatalf("%+v", e)
			}
		}
	})
}

// FuzzReplies feeds bytes, in pieces, to a client with two reads in flight.
func FuzzReplies(f *testing.F) {
	f.Add(append(be.AppendUint64(be.AppendUint64(nil, magicReply<<32), 1), make([]byte, 512)...), uint8(7))
	f.Fuzz(func(t *testing.T, says []byte, step uint8) {
		c := newNBDClient(-1, export{size: testSize, maxBlock: defaultPayload}, false)
		for range 2 {
			done := false
			c.Submit(&device.Request{Length: 512, Data: make([]byte, 512), Done: func(*device.Request) {
				if done {
					t.Fatal("a request completed twice")
				}
				done = true
			}})
		}
		for len(says) > 0 {
			n := min(int(step)+1, len(says))
			if c.in, says = append(c.in, says[:n]...), says[n:]; c.receive() != nil {
				return
			}
		}
	})
}

// memory is a device that takes a random time, so replies come out of order.
type memory struct {
	q    *device.Queue
	data []byte
}

type reply struct{ *device.Request }

func (r reply) Fire() { r.Done(r.Request) }

func (m memory) Size() int64 { return int64(len(m.data)) }

func (m memory) Submit(r *device.Request) {
	switch r.Err = r.Check(m.Size()); {
	case r.Err != nil, r.Op == device.Flush:
	case r.Op == device.Read:
		copy(r.Data, m.data[r.Offset:])
	case r.Op == device.Write:
		copy(m.data[r.Offset:], r.Data)
	default:
		clear(m.data[r.Offset:][:r.Length])
	}
	m.q.After(time.Duration(r.Offset*7919%20011), reply{r})
}

func serveMemory(t testing.TB) (uri string, stop func()) {
	dir, err := os.MkdirTemp("", "target") // t.TempDir can be too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	l, err := net.Listen("unix", filepath.Join(dir, "s"))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	q, ended := new(device.Queue), make(chan struct{})
	go func() {
		defer close(ended)
		if err := nbdserver.Serve(ctx, l, q, memory{q, make([]byte, testSize)}, nbdserver.Options{}); err != nil {
			t.Error(err)
		}
	}()
	stop = func() { cancel(); <-ended; _ = os.RemoveAll(dir) }
	t.Cleanup(stop)
	return "nbd+unix:///?socket=" + l.Addr().String(), stop
}

func sparseFile(t testing.TB) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, testSize)); err != nil {
		t.Fatal(err)
	}
	return path
}

func open(t testing.TB, name string, write bool) *Target {
	t.Helper()
	target, err := Open(context.Background(), name, Options{Write: write, Depth: 16})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = target.Close() })
	return target
}

func do(t testing.TB, d Drive, requests ...*device.Request) {
	t.Helper()
	left := len(requests)
	for _, r := range requests {
		r.Done = func(*device.Request) { left-- }
		d.Submit(r)
	}
	for left > 0 {
		if err := d.Poll(time.Second); err != nil {
			t.Fatal(err)
		}
	}
}

func eachKind(t *testing.T, test func(t *testing.T, name string)) {
	t.Run("NBD", func(t *testing.T) { uri, _ := serveMemory(t); test(t, uri) })
	t.Run("file", func(t *testing.T) { test(t, sparseFile(t)) })
}

// tile covers data with requests from a page to several batches long.
func tile(op device.Op, data []byte, random *rand.Rand) (requests []*device.Request) {
	for at := int64(0); at < testSize; {
		n := min(pageSize*(1+random.Int64N(1<<random.IntN(8))), testSize-at)
		requests = append(requests, &device.Request{Op: op, FUA: at == 0, Offset: at, Length: n, Data: data[at:][:n]})
		at += n
	}
	return requests
}

func TestReadsBackWhatItWrote(t *testing.T) {
	eachKind(t, func(t *testing.T, name string) {
		target, source := open(t, name, true), rand.NewChaCha8([32]byte{1})
		want, got := make([]byte, testSize), make([]byte, testSize)
		_, _ = source.Read(want)
		for _, step := range [][]*device.Request{
			tile(device.Write, want, rand.New(source)),
			{{Op: device.Flush}, {Op: device.Trim, Offset: 1 << 20, Length: 1 << 20}, {Op: device.WriteZeroes, Length: pageSize}},
			tile(device.Read, got, rand.New(source)),
		} {
			do(t, target, step...)
			for _, r := range step {
				if r.Err != nil {
					t.Fatalf("%v at %d: %v", r.Op, r.Offset, r.Err)
				}
			}
		}
		clear(want[1<<20 : 2<<20])
		clear(want[:pageSize])
		if !bytes.Equal(got, want) {
			t.Error("the contents differ")
		}
		do(t, target, &device.Request{Op: device.Write, Length: pageSize})
		do(t, target, &device.Request{Length: pageSize, Data: got[:pageSize]})
		if bytes.Count(got[:pageSize], []byte{0}) > 100 {
			t.Error("a write without data must write random bytes")
		}
	})
}

func TestOnlyReadsUnlessOpenedToWrite(t *testing.T) {
	eachKind(t, func(t *testing.T, name string) {
		target := open(t, name, false)
		for _, op := range []device.Op{device.Write, device.Trim, device.WriteZeroes} {
			r := &device.Request{Op: op, Length: pageSize}
			if do(t, target, r); !errors.Is(r.Err, device.ErrReadOnly) {
				t.Errorf("%v: %v", op, r.Err)
			}
		}
	})
}

func TestRequestsDoNotAllocate(t *testing.T) {
	eachKind(t, func(t *testing.T, name string) {
		target, left := open(t, name, true), 0
		requests := make([]device.Request, 16)
		for i := range requests {
			requests[i] = device.Request{Op: device.Op(i % 2), Offset: int64(i) * pageSize, Length: pageSize, Done: func(*device.Request) { left-- }}
		}
		allocations := testing.AllocsPerRun(100, func() {
			for ; left < len(requests); left++ {
				target.Submit(&requests[left])
			}
			for left > 0 && target.Poll(time.Second) == nil {
			}
		})
		if allocations > 0 {
			t.Errorf("%v allocations for %d requests", allocations, len(requests))
		}
	})
}

func TestServerThatGoesAwayIsAnError(t *testing.T) {
	uri, stop := serveMemory(t)
	target := open(t, uri, false)
	stop()
	if err := target.Poll(time.Minute); err == nil {
		t.Error("no error")
	}
}

func TestHoles(t *testing.T) {
	target := open(t, sparseFile(t), true)
	do(t, target, &device.Request{Op: device.Write, Offset: 1 << 20, Length: 2 << 20})
	if all, part := target.Holes(testSize), target.Holes(2<<20); all != 6<<20 || part != 1<<20 {
		t.Errorf("%d and %d bytes of holes", all, part)
	}
}

func TestOpenRefuses(t *testing.T) {
	dir, locked := t.TempDir(), sparseFile(t)
	holder, err := os.Open(locked)
	if err = errors.Join(err, unix.Flock(int(holder.Fd()), unix.LOCK_SH), os.WriteFile(dir+"/empty", nil, 0o600), unix.Mkfifo(dir+"/fifo", 0o600)); err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	for name, want := range map[string]string{
		dir: "is a folder", dir + "/absent": "no such file", dir + "/empty": "is empty", dir + "/fifo": "neither", locked: "locked",
		"nbd+unix:///?socket=" + dir + "/s": "no NBD server answers",
	} {
		if _, err := Open(context.Background(), name, Options{Write: true}); !usage.Is(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}
