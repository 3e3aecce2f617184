package pacer

// A syncer holds FLUSH and FUA calls until a sync of the host's disk that began
// after they completed has ended. Calls that come during one share the next.
type syncer struct {
	loop             *Loop
	syncing, waiting []*Call
	begin            chan struct{}
	exited           chan struct{}
	err              error
}

func (s *syncer) start(l *Loop) {
	s.loop, s.begin, s.exited = l, make(chan struct{}, 1), make(chan struct{})
	finish := s.finish
	go func() {
		defer close(s.exited)
		for range s.begin {
			s.err = l.opts.Sync()
			_ = l.Post(finish) // A stopped loop has no one left to answer.
		}
	}()
}

func (s *syncer) stop() {
	close(s.begin)
	<-s.exited
}

func (s *syncer) add(c *Call) {
	s.waiting = append(s.waiting, c)
	s.next()
}

func (s *syncer) next() {
	if len(s.syncing) == 0 && len(s.waiting) > 0 {
		s.syncing, s.waiting = s.waiting, s.syncing
		s.begin <- struct{}{}
	}
}

func (s *syncer) finish() {
	for _, c := range s.syncing {
		c.Err = s.err
		s.loop.meter.syncWait += s.loop.now - c.due
		s.loop.reply(c)
	}
	clear(s.syncing)
	s.syncing = s.syncing[:0]
	s.next()
}
