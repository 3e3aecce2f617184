// Package live shows a served drive over HTTP, as a page for people and as
// metrics for Prometheus. A View answers every watcher from one sample of the
// drive, and takes a new one only when a watcher asks and the last is a second
// old. Nothing here can change the drive.
package live

import (
	"context"
	"embed"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"flashemu/internal/result"
)

// Limits on watchers. Those past maxConnections wait for a place, which a silent
// or idle one gives up after readTimeout.
const (
	maxConnections = 128
	maxHeader      = 64 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 10 * time.Second
)

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'"

//go:embed page
var page embed.FS

// A View is the handler of one drive's page and metrics.
type View struct {
	// Stat samples the drive, with its erase counts.
	Stat    func() (result.Stat, error)
	Version string
	// Address is the HOST:PORT that the user gave. Its host may name the server.
	Address string

	mu   sync.Mutex
	last *sample
}

// URL gives the page's address on a TCP listener. For one on all addresses it
// names loopback.
func URL(l net.Listener) string {
	at := *l.Addr().(*net.TCPAddr)
	if at.IP.IsUnspecified() {
		at.IP = net.IPv4(127, 0, 0, 1)
	}
	return (&url.URL{Scheme: "http", Host: at.String()}).String()
}

// Serve answers watchers until ctx ends, and then drops them.
func (v *View) Serve(ctx context.Context, l net.Listener) error {
	server := &http.Server{
		Handler: v, ReadTimeout: readTimeout, WriteTimeout: writeTimeout, MaxHeaderBytes: maxHeader,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     log.New(io.Discard, "", 0), // A watcher's faults are not the drive's.
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

type route struct {
	contentType string
	body        func(*View) ([]byte, error)
}

func embedded(name string) func(*View) ([]byte, error) {
	return func(*View) ([]byte, error) { return page.ReadFile("page/" + name) }
}

func sampled(render func(*sample) ([]byte, error)) func(*View) ([]byte, error) {
	return func(v *View) ([]byte, error) {
		s, err := v.sample()
		if err != nil {
			return nil, err
		}
		return render(s)
	}
}

var routes = map[string]route{
	"/":          {"text/html; charset=utf-8", embedded("index.html")},
	"/live.css":  {"text/css; charset=utf-8", embedded("live.css")},
	"/live.js":   {"text/javascript; charset=utf-8", embedded("live.js")},
	"/stat.json": {"application/json", sampled(func(s *sample) ([]byte, error) { return s.json() })},
	"/metrics":   {"text/plain; version=0.0.4; charset=utf-8", sampled(func(s *sample) ([]byte, error) { return s.metrics() })},
}

func (v *View) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
	to, known := routes[r.URL.Path]
	switch {
	case !v.isCalled(r):
		http.Error(w, "on loopback this server answers only to localhost or an IP address; use one of those", http.StatusForbidden)
	case r.Method != http.MethodGet:
		header.Set("Allow", http.MethodGet)
		http.Error(w, "this server is read-only and takes only GET; 'flashemu ctl' changes the drive", http.StatusMethodNotAllowed)
	case !known:
		http.Error(w, "there is no such page; try /, /metrics or /stat.json", http.StatusNotFound)
	default:
		body, err := to.body(v)
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		header.Set("Content-Type", to.contentType)
		_, _ = w.Write(body) // The watcher has left.
	}
}

// isCalled guards against DNS rebinding, in which another site points its own
// name at loopback so that a browser lets its scripts read what is there. Such a
// request still bears that name.
func (v *View) isCalled(r *http.Request) bool {
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && !local.IP.IsLoopback() {
		return true
	}
	name := hostOf(r.Host)
	if _, err := netip.ParseAddr(name); err == nil || name == "" { // No browser leaves it out.
		return true
	}
	machine, _ := os.Hostname()
	return slices.Contains([]string{"localhost", hostOf(v.Address), hostOf(machine)}, name)
}

func hostOf(address string) string {
	return strings.TrimSuffix(strings.ToLower((&url.URL{Host: address}).Hostname()), ".")
}
