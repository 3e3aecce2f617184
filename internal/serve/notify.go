package serve

import (
	"net"
	"os"
)

// NotifyReady tells systemd, if it started this process as a service of type notify,
// that clients can connect. The protocol is that of sd_notify(3).
func NotifyReady() error {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Write([]byte("READY=1"))
	return err
}
