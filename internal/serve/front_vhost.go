package serve

import (
	"fmt"
	"net"
	"time"

	"flashemu/internal/serve/listen"
	"flashemu/internal/serve/vhost"
)

// VhostUser is the front end that serves vhost-user-blk, through shared memory.
type VhostUser struct {
	Socket string

	remoteClients
	listener net.Listener
	server   *vhost.Server
}

func (v *VhostUser) listen(s *Server) (err error) {
	if v.listener, err = s.open(listen.Unix, v.Socket); err != nil {
		return fmt.Errorf("--vhost-user: %w", err)
	}
	s.VhostUser = v.listener.Addr().String()
	return nil
}

func (v *VhostUser) start(s *Server) (err error) {
	opts := vhost.Options{
		// A page's first use through a mapping is slow, so a client waits a little for that.
		Prepare: func() { s.stack.Image.MapContents(time.Now().Add(2 * time.Second)) },
		Log:     func(err error) { s.opts.Log.Warn().Msg(err.Error()) },
	}
	if opts.Description, err = s.description(); err != nil {
		return err
	}
	if v.server, err = vhost.Serve(s.loop, v.listener, opts); err != nil {
		return err
	}
	s.drainOnStop(v.server.Shutdown)
	return nil
}

// Resize has the guests read the new size.
func (v *VhostUser) Resize(int64) error { return v.server.Resized() }
