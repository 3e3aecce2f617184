package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
)

// A tab is a page in headless Chromium.
type tab struct {
	*testing.T
	ctx context.Context
}

func openBrowser(t *testing.T) tab {
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatal(err)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		// With no proxy and no names, the page must do without an outside network.
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return tab{t, ctx}
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.Fatal(err)
	}
}

func (b tab) eval(expression string) string {
	b.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	if err != nil {
		b.Fatal(err)
	}
	return text
}

// shows waits until an element can be seen with text that matches a pattern.
func (b tab) shows(selector, pattern string) {
	b.Helper()
	check := fmt.Sprintf(`(e => e?.checkVisibility() && new RegExp(%q).test(e.textContent))(document.querySelector(%q))`, pattern, selector)
	eventually(b, selector+" to show "+pattern, func() bool { return b.eval(check) == "true" })
}

func (b tab) fitsAPhone() {
	b.Helper()
	b.do(chromedp.EmulateViewport(360, 740))
	if b.eval("document.documentElement.scrollWidth <= 360") != "true" {
		b.Error("the page is wider than a narrow window")
	}
}

// keepBusy reads and writes until the server or the test ends.
func keepBusy(t *testing.T, s *server) {
	load := exec.CommandContext(t.Context(), "flashgauge", "measure", s.URI, "--write", "--rw=randrw", "--iodepth=4", "--runtime=10m")
	if err := load.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = load.Wait() }) // It never ends well.
}

func TestLivePage(t *testing.T) {
	b := openBrowser(t)
	const name = `<img src=x onerror=alert(1)>`
	s := serve(t, "--http=0", "--size=128MiB", "--precondition=fill", "--slowdown=20", "--set=wear.initial_cycles=250", "--set=name="+name)
	if !strings.HasPrefix(s.HTTP, "http://127.0.0.1:") {
		t.Fatalf("the page is at %q", s.HTTP)
	}
	keepBusy(t, s)
	var complaints logBuffer
	console := chromedp.Console(b.ctx)
	go func() {
		for message, err := range console {
			if err == nil {
				fmt.Fprintln(&complaints, message)
			}
		}
	}()
	b.do(chromedp.Navigate(s.HTTP))
	b.shows("#name", "^<img src=x onerror=alert.1.>, 128.MiB$")
	b.shows("#clock", "Slowed 20×")
	for _, card := range []string{"iops", "latency", "timing", "lateness", "amplification", "retries", "capacity"} {
		b.shows("#"+card+" b", `^[0-9.]*[1-9]`)
	}
	if got, want := b.eval(`document.querySelectorAll(".map i").length`), fmt.Sprint(stat(t, s.Control).Superblocks); got != want {
		t.Errorf("the wear map has %s cells for %s superblocks", got, want)
	}
	if b.eval(`document.images.length`) != "0" {
		t.Error("the drive's name became markup")
	}
	b.fitsAPhone()
	if complaints.String() != "" {
		t.Errorf("the browser complained:\n%s", &complaints)
	}
	s.stop(t)
	b.shows("#gone", "The server has gone")

	// The same page takes up the next server on that port.
	array := serve(t, "--http", strings.TrimPrefix(s.HTTP, "http://"), "--array", filepath.Join("..", "examples", "arrays", "raid5-small.toml"), "--timing=off")
	run(t, "flashemu", "ctl", array.Control, "fail", "1")
	b.shows("#state", "degraded")
	b.shows("#members tr:nth-child(2)", "failed")
	b.shows("#clock", "Timing is off")
	if b.eval(`document.getElementById("gone").hidden`) != "true" {
		t.Error("the page still says that the server has gone")
	}
	b.fitsAPhone()
}

func TestMetricsCountWhatFioDid(t *testing.T) {
	s := serve(t, "--http=127.0.0.1:0", "--size=64MiB")
	run(t, "fio", "--name=w", "--ioengine=nbd", "--uri="+s.URI, "--rw=write", "--bs=4k", "--size=400k")
	answer, err := http.Get(s.HTTP + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer answer.Body.Close()
	body, _ := io.ReadAll(answer.Body)
	if problems, err := promlint.New(strings.NewReader(string(body))).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("%v %v", problems, err)
	}
	for _, line := range []string{`flashemu_requests_total{op="write"} 100`, `flashemu_host_written_bytes_total 409600`} {
		if !strings.Contains(string(body), line+"\n") {
			t.Errorf("no %s in\n%s", line, body)
		}
	}
	if o := try(t, "flashemu", "serve", "--size=64MiB", "--http", strings.TrimPrefix(s.HTTP, "http://")); o.status != 2 || !strings.Contains(o.stderr, "--http: cannot listen") {
		t.Errorf("a second server on the port: %+v", o)
	}
}
