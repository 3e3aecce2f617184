package live

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"flashemu/internal/result"
)

// busyDrive does the same work between any two samples, which are 2 s apart on
// its clock, at a slowdown of 10.
func busyDrive(samples *int64) *View {
	return &View{Version: "v1", Address: "Bench.Lab:0", Stat: func() (result.Stat, error) {
		*samples++
		n, f := *samples, float64(*samples)
		s := result.Stat{
			Profile: "a\"b\\\xff", State: result.Healthy, HostBytesWritten: 100 * n, HostBytesRead: 10 * n, UnwrittenBytesRead: 9 * n,
			FlashBytesByCause: result.WriteCauses{Host: 100 * n, GC: 150 * n}, FlashReads: 10 * n, ReadRetries: 5 * n,
			EraseCounts: []int64{3, 4}, Lateness: &result.Latency{P50: 2},
			Serving: &result.Serving{Timing: "model", Slowdown: 10, Seconds: 2 * f, Replies: 1000 * n, LateSeconds: f / 8, ModelSeconds: 1000 * f, ClientSeconds: 1062.5 * f,
				Read: result.Totals{IOs: 1000 * n, Bytes: 4096 * n, Seconds: f / 16}},
		}
		s.Derive()
		return s, nil
	}}
}

func ask(v *View, method, host, path string, local net.IP) *httptest.ResponseRecorder {
	ctx := context.WithValue(context.Background(), http.LocalAddrContextKey, &net.TCPAddr{IP: local})
	r, w := httptest.NewRequestWithContext(ctx, method, path, nil), httptest.NewRecorder()
	r.Host = host
	v.ServeHTTP(w, r)
	return w
}

func get(v *View, path string) []byte {
	return ask(v, http.MethodGet, "localhost", path, net.IPv6loopback).Body.Bytes()
}

func TestWatchersShareOneSampleASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var samples int64
		v := busyDrive(&samples)
		get(v, "/")
		if time.Sleep(time.Minute); samples != 0 {
			t.Errorf("%d samples with no watcher", samples)
		}
		var watchers sync.WaitGroup
		for i := range 50 {
			watchers.Go(func() {
				for range 100 {
					get(v, []string{"/metrics", "/stat.json"}[i%2])
					time.Sleep(100 * time.Millisecond)
				}
			})
		}
		watchers.Wait()
		if time.Sleep(time.Minute); samples != 10 {
			t.Errorf("%d samples in 10 s of watching", samples)
		}
	})
}

func TestRatesAreOnTheWallClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := busyDrive(new(int64))
		after := func(d time.Duration) (doc document) {
			time.Sleep(d)
			if err := json.Unmarshal(get(v, "/stat.json"), &doc); err != nil {
				t.Fatal(err)
			}
			return doc
		}
		first, second, late := after(0), after(time.Second), after(time.Hour)
		if first.Rates != nil || late.Rates != nil {
			t.Error("rates with no recent sample to base them on")
		}
		got, _ := json.Marshal(second.Rates)
		const want = `{"seconds":2,"read":{"iops":500,"bytes_per_second":2048,"latency_us":625},` +
			`"write":{"iops":0,"bytes_per_second":0,"latency_us":null},"lateness_us":125,"timing_error":0.0625,"write_amplification":2.5,"retries_per_flash_read":0.5}`
		if string(got) != want {
			t.Errorf("got %s", got)
		}
		if len(second.Warnings) != 1 || !strings.Contains(second.Warnings[0], "90% of the bytes read were unwritten") {
			t.Errorf("warnings: %q", second.Warnings)
		}
	})
}

func TestMetrics(t *testing.T) {
	drive, _ := busyDrive(new(int64)).Stat()
	array, member, untimed := drive, drive, drive
	member.Member = &result.Membership{Rebuilt: new(0.25)}
	array.Array, array.Members = &result.Array{}, []result.Stat{member, member}
	untimed.Serving = &result.Serving{Timing: "off"}
	for _, c := range []struct {
		stat   result.Stat
		lines  []string
		absent string
	}{
		{drive, []string{
			`flashemu_info{profile="a\"b\\` + "\uFFFD" + `",timing="model",version="v1"} 1`, `flashemu_state{state="healthy"} 1`, `flashemu_state{state="failed"} 0`,
			`flashemu_request_duration_seconds_sum{op="read"} 0.625`, `flashemu_lateness_seconds{quantile="0.5"} 2e-06`,
			`# TYPE flashemu_requests_total counter`, `flashemu_flash_written_bytes_total{cause="gc"} 150`,
		}, "member"},
		{array, []string{`flashemu_read_retries_total{member="1"} 5`, `flashemu_member_rebuilt_ratio{member="0"} 0.25`}, "\nflashemu_read_retries_total "},
		{untimed, []string{`flashemu_requests_total{op="read"} 0`}, "duration"},
	} {
		text, err := metricsText(c.stat, "v1")
		if err != nil {
			t.Fatal(err)
		}
		if problems, err := promlint.New(bytes.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
			t.Errorf("%v %v", problems, err)
		}
		for _, line := range c.lines {
			if !slices.Contains(strings.Split(string(text), "\n"), line) {
				t.Errorf("no line %s in\n%s", line, text)
			}
		}
		if bytes.Contains(text, []byte(c.absent)) {
			t.Errorf("%q is in\n%s", c.absent, text)
		}
	}
}

func TestRefusals(t *testing.T) {
	v, loopback := busyDrive(new(int64)), net.IPv4(127, 0, 0, 1)
	for _, c := range []struct {
		method, host, path string
		local              net.IP
		want               int
	}{
		{"GET", "LocalHost.:80", "/", loopback, 200},
		{"GET", "[::1]:80", "/live.js", loopback, 200},
		{"GET", "bench.lab:80", "/metrics", loopback, 200},
		{"GET", "other.example", "/metrics", net.IPv4(192, 0, 2, 1), 200},
		{"GET", "other.example:80", "/stat.json", loopback, 403},
		{"GET", "127.0.0.1.other.example", "/", loopback, 403},
		{"GET", "localhost.other.example", "/", net.IPv6loopback, 403},
		{"POST", "localhost", "/", loopback, 405},
		{"GET", "localhost", "/page/../live.go", loopback, 404},
	} {
		if got := ask(v, c.method, c.host, c.path, c.local).Code; got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	stopped := &View{Stat: func() (result.Stat, error) { return result.Stat{}, errors.New("stopped") }}
	if got := ask(stopped, "GET", "localhost", "/metrics", loopback).Code; got != http.StatusServiceUnavailable {
		t.Errorf("a stopped drive gave %d", got)
	}
}

func TestWearMapsAreBounded(t *testing.T) {
	stat := result.Stat{EraseCounts: make([]int64, 10*maxCells+1)}
	stat.EraseCounts[10*maxCells] = 7
	m := takeWearMaps(&stat)[0]
	if m.PerCell != 11 || len(m.Cells) > maxCells || m.Cells[len(m.Cells)-1] != 7 || stat.EraseCounts != nil {
		t.Errorf("%d cells of %d", len(m.Cells), m.PerCell)
	}
}

// pipes is a listener in memory, so that its timeouts run on the test's clock.
type pipes struct {
	net.Listener
	waiting chan net.Conn
}

func (p pipes) Close() error { close(p.waiting); return nil }

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p.waiting; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func TestSilentWatchersGiveUpTheirPlaces(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := pipes{waiting: make(chan net.Conn)}
		go func() { _ = busyDrive(new(int64)).Serve(t.Context(), l) }()
		start := time.Now()
		var client, server net.Conn
		for range maxConnections + 1 {
			client, server = net.Pipe()
			l.waiting <- server
		}
		if waited := time.Since(start); waited != readTimeout {
			t.Errorf("the watcher past the limit got a place after %v", waited)
		}
		_, _ = io.WriteString(client, "GET /metrics HTTP/1.0\r\n\r\n")
		if answer, _ := io.ReadAll(client); !bytes.Contains(answer, []byte("flashemu_info")) {
			t.Errorf("it got %q", answer)
		}
	})
}
