package serve

import (
	"bufio"
	"bytes"
	"encoding/json"
	"net"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
)

// Whatever comes down the control socket gets an answer in JSON, and the drive
// stays sound.
func FuzzControl(f *testing.F) {
	for _, line := range []string{
		`{"version":1,"verb":"stat","args":{"erase_counts":true}}`,
		`{"verb":"fault","args":{"kind":"slow-die","die":1,"factor":2}}`,
		`{"verb":"fault","args":{"kind":"stall","stall_ns":1000,"every_ns":5000}}`,
		`{"verb":"fault","args":{"kind":"unreadable","offset":0,"length":512}}`,
		`{"verb":"fault","args":{"kind":"retention","days":30,"clear":false,"member":null}}`,
		`{"verb":"fault","args":{"kind":"delay","share":0.5,"delay_ns":1000}}`,
		`{"verb":"scenario","args":{"name":"a","text":"MHMgc2xvdyAyIG92ZXIgMW1z"}}`,
		`{"verb":"remap","args":{"dst":0,"src":65536,"length":8192}}`,
		`{"verb":"shrink","args":{"size":1044480}}`,
		`{"verb":"rollback","args":{"token":"1"}}`,
		`{"verb":"fail","args":0}`,
	} {
		f.Add([]byte(line))
	}
	f.Setenv("XDG_RUNTIME_DIR", f.TempDir())
	s, err := stack.New(image.Temporary(image.Scratch), stack.Plan{Drive: profile.Choice{Size: 1 << 20, Set: []string{
		"geometry.channels=1", "geometry.dies_per_channel=2", "ftl.overprovision=0.25", "ftl.capacity=variant",
	}}})
	if err != nil {
		f.Fatal(err)
	}
	server, err := Start(s, Options{FrontEnds: []FrontEnd{new(NBD)}, TimingOff: true, Log: zerolog.Nop()})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() {
		_ = server.Stop(f.Context()) // Only the answers are under test.
		s.Image.Abandon()
	})
	f.Fuzz(func(t *testing.T, line []byte) {
		line, _, _ = bytes.Cut(line, []byte("\n"))
		conn, err := net.Dial("unix", server.Control)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = conn.Write(append(bytes.Clone(line), '\n')) // A line that is too long is cut off.
		if answer, err := bufio.NewReader(conn).ReadBytes('\n'); err != nil || !json.Valid(answer) {
			t.Fatalf("answered %q, %v", answer, err)
		}
		var unsound error
		if err := server.loop.Do(func() { unsound = s.Drives[0].Check() }); err != nil || unsound != nil {
			t.Fatal(err, unsound)
		}
		if _, err := control.Stat.Call(t.Context(), server.Control, control.StatArgs{}); err != nil {
			t.Fatal(err)
		}
	})
}
