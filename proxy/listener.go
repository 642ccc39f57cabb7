package proxy

import (
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

const (
	firstAcceptPause = 5 * time.Millisecond
	lastAcceptPause  = 500 * time.Millisecond
)

// listener is one listener block. Its socket outlasts reloads that keep its address.
type listener struct {
	cfg      *config.Listener
	upstream *upstream
	acceptor *transport.Acceptor
	port     net.Listener
}

// accept takes clients from a socket until it is closed.
func (s *Server) accept(port net.Listener, key string) {
	pause := firstAcceptPause
	for {
		raw, err := port.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.acceptFailed(port, err)
			select {
			case <-time.After(pause):
			case <-s.running.Done():
			}
			pause = min(2*pause, lastAcceptPause)
			continue
		}
		pause = firstAcceptPause
		switch l := s.setup.Load().listeners[key]; {
		case l == nil: // a reload is just removing it
			_ = raw.Close()
		case l.acceptor.Plain():
			s.serve(s.running, l, raw, s.now())
		default:
			s.accepting.Go(func() {
				ctx, cancel := context.WithTimeout(s.running, l.cfg.ConnectTimeout)
				defer cancel()
				defer s.events.recoverPanic(func() { _ = raw.Close() })
				s.serve(ctx, l, raw, s.now())
			})
		}
	}
}

func (s *Server) acceptFailed(port net.Listener, err error) {
	s.acceptErrors.Add(1)
	details := []any{"address", port.Addr().String(), "error", err.Error()}
	if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
		details = append(details, "advice", "out of file descriptors: each client needs two, so raise the limit (ulimit -n)")
	}
	s.events.warn(acceptFailure, "cannot accept", details...)
}

// serve does a client's handshakes, if the listener has any, and hands it to a driver.
func (s *Server) serve(ctx context.Context, l *listener, raw net.Conn, arrived time.Duration) {
	client, err := l.acceptor.Open(ctx, raw)
	if err != nil {
		if !errors.Is(err, transport.ErrProbe) && s.running.Err() == nil {
			s.counters.For(stats.NoPolicy, 0).Closes[reason.HandshakeFailed].Add(1)
			s.events.closed(reason.HandshakeFailed, plaintext.Escape(err.Error()), "listener", l.cfg.Name, "source", client.Source.String())
		}
		return
	}
	s.connections.Add(1)
	s.driver.Serve(client.Conn, client.Early, l.upstream.cfg.TLS == nil, newConnection(&s.services, l, &client, arrived))
}
