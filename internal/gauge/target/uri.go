package target

import (
	"cmp"
	"net"
	"net/url"
	"regexp"
	"strings"

	"flashemu/internal/base/usage"
)

const (
	nbdPort = "10809"
	// maxExportName is the protocol's limit on a string.
	maxExportName = 4096
	uriForms      = "write nbd+unix:///?socket=PATH or nbd://HOST:PORT"
)

var uriScheme = regexp.MustCompile(`^(?i)([a-z][a-z0-9+.-]*://|vhost-user:|nbds?(\+[a-z]+)?:)`)

// IsURI reports whether name is meant as a URI and not as a path.
func IsURI(name string) bool { return uriScheme.MatchString(name) }

// An address says where an NBD export is, in the words of net.Dial.
type address struct{ network, place, export string }

// parseURI reads the forms of the NBD project's doc/uri.md that need no TLS.
func parseURI(text string) (address, error) {
	u, err := url.Parse(text)
	if err != nil || u.Opaque != "" {
		return address{}, usage.Errorf("%q is not an NBD URI; %s", text, uriForms)
	}
	a := address{export: strings.TrimPrefix(u.Path, "/")}
	if len(a.export) > maxExportName {
		return address{}, usage.Errorf("the URI's export name is longer than the limit of %d bytes", maxExportName)
	}
	switch u.Scheme {
	case "nbd":
		a.network, a.place = "tcp", net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), nbdPort))
	case "nbd+unix":
		a.network = "unix"
	case "nbds", "nbds+unix":
		return address{}, usage.Errorf("%s needs TLS, which flashgauge does not speak; %s", text, uriForms)
	default:
		return address{}, usage.Errorf("%q is not an NBD URI; %s", text, uriForms)
	}
	// url.ParseQuery would turn a + in the socket's path into a space.
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		key, value, _ := strings.Cut(parameter, "=")
		switch {
		case parameter == "":
		case key != "socket" || a.network != "unix":
			return address{}, usage.Errorf("%s: the parameter %q does not apply; %s", text, key, uriForms)
		default:
			if a.place, err = url.PathUnescape(value); err != nil {
				return address{}, usage.Errorf("%s: %w", text, err)
			}
		}
	}
	if a.place == "" {
		return address{}, usage.Errorf("%s names no socket; %s", text, uriForms)
	}
	if abstract, ok := strings.CutPrefix(a.place, "\x00"); ok {
		a.place = "@" + abstract
	}
	return a, nil
}
