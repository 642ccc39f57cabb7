package proxy

import (
	"context"
	"errors"
	"net"
	"time"

	"golang.org/x/time/rate"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/closes"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

const (
	firstAcceptPause = 5 * time.Millisecond
	lastAcceptPause  = 500 * time.Millisecond
)

// listener is one listener block. Its socket outlasts reloads that keep its address.
type listener struct {
	*endpoint
	acceptor *transport.Acceptor
}

// endpoint is as much of a listener as its connections keep. They outlive reloads, and must
// not hold on to the revocation lists of each earlier configuration, which may be large.
type endpoint struct {
	cfg      *config.Listener
	upstream *upstream
	port     net.Listener
}

// arrival is a socket that has just been accepted.
type arrival struct {
	listener *listener
	raw      net.Conn
	place    *unaccepted.Socket
	at       time.Duration
}

// accept takes clients from a socket until it is closed.
func (s *Server) accept(port net.Listener, key string) {
	reports := rate.Sometimes{Interval: time.Second}
	reportWait := func(short unaccepted.Shortage) {
		if short == unaccepted.Descriptors {
			reports.Do(func() { s.acceptFailed(port, "advice", descriptorAdvice) })
		}
	}
	pause := firstAcceptPause
	for {
		if l := s.setup.Load().listeners[key]; l != nil {
			s.unaccepted.AwaitRoom(s.running, l.acceptor.Memory(0), reportWait)
		}
		raw, err := port.Accept()
		switch {
		case err == nil:
			pause = firstAcceptPause
			s.welcome(raw, s.setup.Load().listeners[key])
		case errors.Is(err, net.ErrClosed):
			return
		default:
			pause = s.recoverFromAccept(port, err, pause)
		}
	}
}

// recoverFromAccept reports a failed accept and pauses. It returns the pause for the next failure.
func (s *Server) recoverFromAccept(port net.Listener, err error, pause time.Duration) time.Duration {
	details := []any{"error", err.Error()}
	if isOutOfDescriptors(err) {
		details = append(details, "advice", descriptorAdvice)
		shed := s.unaccepted.ShedOldest()
		if shed {
			pause = firstAcceptPause
		}
	}
	s.acceptFailed(port, details...)
	select {
	case <-time.After(pause):
	case <-s.running.Done():
	}
	return min(2*pause, lastAcceptPause)
}

func (s *Server) acceptFailed(port net.Listener, details ...any) {
	s.acceptErrors.Add(1)
	s.events.warn(acceptFailure, "cannot accept", append([]any{"address", port.Addr().String()}, details...)...)
}

// welcome gives a new socket its place in the lobby, and starts to serve it.
func (s *Server) welcome(raw net.Conn, l *listener) {
	if l == nil { // a reload is just removing it
		_ = raw.Close()
		return
	}
	client := transport.NewClient(raw)
	a := arrival{listener: l, raw: raw, at: s.now(), place: s.unaccepted.Add(client.Source.Addr(), l.acceptor.Memory(0))}
	if l.acceptor.Plain() {
		s.serve(a, &client)
		return
	}
	s.accepting.Go(func() { s.handshake(a) })
}

// handshake does a client's PROXY, TLS and WebSocket handshakes, and serves it if they succeed.
func (s *Server) handshake(a arrival) {
	l := a.listener
	ctx, cancel := context.WithTimeout(s.running, l.cfg.ConnectTimeout)
	defer cancel()
	ctx, interrupt := context.WithCancelCause(ctx)
	defer interrupt(nil)
	a.place.OnShed(func(short unaccepted.Shortage) { interrupt(shedError(short)) })
	defer s.events.recoverPanic(func() {
		_ = a.raw.Close()
		a.place.Remove()
	})

	client := transport.NewClient(a.raw)
	err := l.acceptor.Open(ctx, &client, a.place.SetMemory)
	if err == nil {
		s.serve(a, &client)
		return
	}
	var shed shedError
	switch {
	case errors.Is(err, transport.ErrProbe), s.running.Err() != nil:
	case errors.As(context.Cause(ctx), &shed):
		s.handshakeEnded(a, &client, reason.CrowdedOut, s.explainShortage(unaccepted.Shortage(shed)))
	default:
		s.handshakeEnded(a, &client, reason.HandshakeFailed, plaintext.Escape(err.Error()))
	}
	a.place.Remove()
}

// shedError is why a handshake was interrupted, if the lobby shed its socket.
type shedError unaccepted.Shortage

func (shedError) Error() string { return reason.CrowdedOut.String() }

func (s *Server) handshakeEnded(a arrival, client *transport.Client, r reason.Reason, detail string) {
	s.counters.For(stats.NoPolicy, 0).Closes[r].Add(1)
	s.events.closed(r, detail, "listener", a.listener.cfg.Name, "source", client.Source.String())
	s.closeLog.Add(closes.Close{
		At: time.Now(), Lasted: s.now() - a.at, Source: client.Source, Listener: a.listener.cfg.Name, Reason: r, Detail: detail,
	})
}

// serve hands a client to a driver.
func (s *Server) serve(a arrival, client *transport.Client) {
	s.connections.Add(1)
	s.driver.Serve(client.Conn, client.Early, newConnection(&s.services, a, client))
}
