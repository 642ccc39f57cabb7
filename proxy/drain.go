package proxy

import "time"

// drain ends every connection in good order, within drain_timeout.
func (s *Server) drain() {
	s.mu.Lock()
	last := s.setup.Load()
	// Sessions stop short of the timeout, to leave time for their last packets and for Redis.
	margin := min(last.cfg.DrainTimeout/5, 2*time.Second)
	s.drainBy.Store(int64(s.now() + last.cfg.DrainTimeout - margin))
	timeout := time.NewTimer(last.cfg.DrainTimeout - margin*3/4)
	defer timeout.Stop()
	last.closePorts(&setup{admin: last.admin})
	s.mu.Unlock()

	s.log.Info("draining", "connections", s.registry.len(), "timeout", last.cfg.DrainTimeout)
	s.accepting.Wait()
	for _, c := range s.registry.all() {
		c.post(c.drainIfStopping)
	}
	drained := make(chan struct{})
	s.background.Go(func() {
		s.connections.Wait()
		close(drained)
	})
	select {
	case <-drained:
	case <-timeout.C:
	}
	s.driver.Close()
	last.closePorts(&setup{})
	s.log.Info("drained")
}
