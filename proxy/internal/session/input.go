package session

import (
	"errors"
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// fault is an error of a peer's that has a reason of its own.
type fault struct {
	reason reason.Reason
	detail string
}

func (f *fault) Error() string { return f.detail }

func faultf(r reason.Reason, format string, args ...any) error {
	return &fault{r, fmt.Sprintf(format, args...)}
}

// input handles a peer's bytes, and keeps those for which there is no room yet.
func (s *Session) input(t *turn.Turn, from turn.Side, data []byte) {
	rest := s.parse(t, from, data)
	if len(rest) > 0 {
		s.keepUnparsed(from, rest)
	}
}

// parse handles each whole packet in a peer's bytes, and returns the bytes that have to wait.
func (s *Session) parse(t *turn.Turn, from turn.Side, data []byte) (rest []byte) {
	p := &s.peers[from]
	for len(data) > 0 && s.takesInput(t, from) {
		switch {
		case from == client && s.phase.holdsClientInput():
			s.handshake.early = append(s.handshake.early, data...)
			s.passEarlyAuth(t)
			return nil
		case p.unparsed != nil || s.mustWaitToParse(from, data):
			return data
		case p.arriving != nil:
			data = s.flows[from.Other()].receiveTail(t, data)
			continue
		case isQoS0Publish(data[0]) && s.passesRuns(t, &s.flows[from.Other()]):
			data = s.passRun(t, &s.flows[from.Other()], data)
			if len(data) == 0 {
				return nil
			}
		}
		var (
			next packet
			err  error
		)
		data, err = p.nextPacket(&s.server.buffers, data, &next)
		switch {
		case err != nil:
			s.closeOnError(t, from, err)
		case next.raw != nil:
			p.behind = int32(len(data))
			s.handle(t, from, &next)
			p.behind = 0
		}
	}
	return nil
}

// handle acts on one packet.
func (s *Session) handle(t *turn.Turn, from turn.Side, next *packet) {
	// The packet may lie in the peer's partial, which a close during dispatch must not free under it.
	assembled := s.peers[from].partial
	s.peers[from].partial = nil
	s.budget.claim.packetEnded(from)
	err := s.dispatch(t, from, next)
	s.server.buffers.put(assembled)
	if err != nil {
		s.closeOnError(t, from, err)
	}
}

// resumeInput goes on with what has been read from a peer and had to wait, and reports whether there was any.
func (s *Session) resumeInput(t *turn.Turn, from turn.Side) bool {
	switch {
	case s.canParse(from):
		s.parseWaiting(t, from)
	case s.shouldStream(from):
		s.beginStream(t, from)
	case s.exceedsMemoryLimit(from):
		s.closeOnError(t, from, faultf(reason.MemoryLimit, "a packet of %d bytes, which does not fit in memory_limit", s.peers[from].partialSize()))
	default:
		return false
	}
	return true
}

// exceedsMemoryLimit reports whether a packet that cannot stream could never be gathered.
func (s *Session) exceedsMemoryLimit(from turn.Side) bool {
	return s.outgrewAssembly(from) && int64(s.peers[from].partialSize()) > s.server.Memory.Limit()
}

// dropInput forgets what has been read from a peer and not handled.
func (s *Session) dropInput(from turn.Side) {
	s.peers[from].dropPartial(&s.server.buffers)
	s.peers[from].unparsed = nil
	s.budget.claim.packetEnded(from)
	s.flows[from.Other()].cutTail()
}

// takesInput reports whether a peer's bytes still mean anything. If not, they are discarded.
func (s *Session) takesInput(t *turn.Turn, from turn.Side) bool {
	if s.peers[from].readClosed || t.End[from] >= turn.Close {
		return false
	}
	return from == client || s.phase == awaitConnack || s.phase.established()
}

func (s *Session) dispatch(t *turn.Turn, from turn.Side, p *packet) error {
	if s.phase == awaitConnect {
		return s.onConnect(t, p)
	}
	if s.tracer != nil {
		s.traceOutput(t)
		s.tracePacket(t.Now, Received, &s.peers[from], p)
	}
	if err := s.checkFlags(&s.peers[from], p.Header); err != nil {
		return err
	}
	if s.phase == awaitConnack {
		return s.onAnswerToConnect(t, p)
	}
	if from == client && p.Size() > s.policy.MaxPacketSize && s.observing() {
		s.observe(limit.MaxPacketSize)
	}
	switch p.Type {
	case codec.PUBLISH:
		s.flows[from.Other()].wake()
		return s.onPublish(t, &s.flows[from.Other()], p)
	case codec.PUBREL:
		s.flows[from.Other()].wake()
		return s.flows[from.Other()].onRelease(t, p)
	case codec.PUBACK, codec.PUBREC, codec.PUBCOMP:
		return s.flows[from].onAck(t, p)
	case codec.AUTH:
		if !s.peers[from].isV5() {
			return s.passUnexpected(t, from, p)
		}
		return passAuth(t, &s.peers[from.Other()], p)
	}
	if from == client {
		return s.dispatchFromClient(t, p)
	}
	return s.dispatchFromBroker(t, p)
}

func (s *Session) dispatchFromClient(t *turn.Turn, p *packet) error {
	switch p.Type {
	case codec.SUBSCRIBE, codec.UNSUBSCRIBE:
		s.flows[broker].wake()
		if s.flows[broker].queue.count() > 0 {
			s.flows[broker].notify(Overtook)
		}
		return s.onSubscribe(t, p)
	case codec.PINGREQ:
		s.onPingreq(t, p)
		return nil
	case codec.DISCONNECT:
		return s.onDisconnect(t, client, p)
	}
	return s.passUnexpected(t, client, p)
}

func (s *Session) dispatchFromBroker(t *turn.Turn, p *packet) error {
	switch {
	case p.Type == codec.SUBACK, p.Type == codec.UNSUBACK:
		return s.onSuback(t, p)
	case p.Type == codec.PINGRESP:
		s.onPingresp(t, p)
		return nil
	case p.Type == codec.DISCONNECT && s.peers[broker].isV5():
		return s.onDisconnect(t, broker, p)
	}
	return s.passUnexpected(t, broker, p)
}

// passAuth sends an AUTH on, which only works between two MQTT 5 peers.
func passAuth(t *turn.Turn, to *peer, p *packet) error {
	if !to.isV5() {
		return faultf(reason.ProtocolError, "AUTH without an Authentication Method")
	}
	var auth codec.Notice
	if err := auth.Decode(codec.V5, p.Header, p.body()); err != nil {
		return err
	}
	to.send(t, p.raw)
	return nil
}

// closeOnError ends the connection for a peer's error.
func (s *Session) closeOnError(t *turn.Turn, side turn.Side, err error) {
	r := reason.BrokerProtocolError
	if side == client {
		r = reasonForClientError(err)
	}
	switch {
	case s.phase.handshaking():
		s.refuse(t, r, err.Error())
	case side == client:
		s.disconnectClient(t, r, err.Error())
	default:
		s.peerLeft(t, broker, r, err.Error())
	}
}

func reasonForClientError(err error) reason.Reason {
	var own *fault
	switch {
	case errors.As(err, &own):
		return own.reason
	case errors.Is(err, codec.ErrProtocol):
		return reason.ProtocolError
	case errors.Is(err, codec.ErrNotMQTT):
		return reason.NotMQTT
	case errors.Is(err, codec.ErrVersion):
		return reason.UnsupportedVersion
	}
	return reason.MalformedPacket
}
