package serve

import (
	"net"

	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/nbd"
)

// NBD is the front end that serves the Network Block Device protocol.
type NBD struct {
	// Socket and Listen are the Unix and the TCP address. With neither, the socket
	// lies in the user's run folder.
	Socket, Listen string

	listeners []net.Listener
	server    *nbd.Server
}

func (n *NBD) listen(s *Server) error {
	add := func(how func(string) (net.Listener, error), address string) error {
		if address == "" {
			return nil
		}
		l, err := s.open(how, address)
		if err == nil {
			n.listeners, s.URIs = append(n.listeners, l), append(s.URIs, listen.URI(l))
			s.URI = s.URIs[0]
		}
		return err
	}
	if n.Socket == "" && n.Listen == "" {
		n.Socket = s.slot.Socket()
	}
	if err := add(listen.Unix, n.Socket); err != nil {
		return err
	}
	return add(listen.TCP, n.Listen)
}

func (n *NBD) start(s *Server) (err error) {
	if n.server, err = nbd.New(s.loop, func(err error) { s.opts.Log.Warn().Msg(err.Error()) }); err != nil {
		return err
	}
	if n.server.Description, err = s.description(); err != nil {
		return err
	}
	for _, l := range n.listeners {
		go func() {
			if err := n.server.Serve(l); err != nil {
				s.opts.Log.Error().Msgf("no more clients can connect: %v", err)
			}
		}()
	}
	s.drainOnStop(n.server.Shutdown)
	return nil
}
