package session

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/intake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/rules"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// input handles a peer's bytes, and keeps those for which there is no room yet.
func (s *Session) input(t *turn.Turn, from turn.Side, data []byte) {
	rest := s.parse(t, from, data)
	if len(rest) > 0 {
		s.intake.KeepUnparsed(from, rest, s.phase.inDrain())
	}
}

// parse handles each whole packet in a peer's bytes, and returns the bytes that have to wait.
func (s *Session) parse(t *turn.Turn, from turn.Side, data []byte) (rest []byte) {
	f := &s.flows[from.Other()]
	for len(data) > 0 && s.takesInput(t, from) {
		mayBeginRun := peer.IsQoS0Publish(data[0]) && s.phase == open && !s.intake.HalfRead(from)
		switch {
		case from == client && s.phase.holdsClientInput():
			s.handshake.KeepEarly(data)
			s.passEarlyAuth(t)
			return nil
		case s.intake.MayHaveToWait(from) && s.intake.MustWait(from, data):
			return data
		case f.AwaitsTail():
			data = f.ReceiveTail(t, data)
			continue
		case mayBeginRun && f.PassesRuns(t):
			data = f.PassRun(t, data)
			if len(data) == 0 {
				return nil
			}
		}
		var (
			next peer.Packet
			err  error
		)
		data, err = s.intake.NextPacket(from, data, &next)
		switch {
		case err != nil:
			s.closeOnError(t, from, err)
		case next.Raw != nil:
			s.handle(t, from, &next, len(data))
		}
	}
	return nil
}

// takesInput reports whether a peer's bytes still mean anything. If not, they are discarded.
func (s *Session) takesInput(t *turn.Turn, from turn.Side) bool {
	if s.env.Peers[from].ReadClosed() || t.End[from] >= turn.Close {
		return false
	}
	return from == client || s.phase == awaitConnack || s.phase.established()
}

// resumeInput goes on with what has been read from a peer and had to wait, and reports whether there was any.
func (s *Session) resumeInput(t *turn.Turn, from turn.Side) bool {
	switch s.intake.NextStep(from) {
	case intake.Parse:
		waiting := s.intake.BeginParsing(from)
		rest := s.parse(t, from, waiting.Bytes())
		closeIsNext := s.intake.EndParsing(from, waiting, rest)
		if closeIsNext {
			s.onClose(t, from, "")
		}
	case intake.Stream:
		start := s.intake.Partial(from)
		s.handle(t, from, &start, 0)
	case intake.GiveUp:
		size := s.intake.Partial(from).Size()
		s.closeOnError(t, from, peer.Faultf(reason.MemoryLimit, "a packet of %d bytes, which does not fit in memory_limit", size))
	default:
		return false
	}
	return true
}

// handle acts on one packet. behind is how many bytes were read behind it.
func (s *Session) handle(t *turn.Turn, from turn.Side, p *peer.Packet, behind int) {
	assembled := s.intake.TakePartial(from)
	err := s.dispatch(t, from, p, behind)
	s.intake.Recycle(assembled)
	if err != nil {
		s.closeOnError(t, from, err)
	}
}

// dispatch hands a packet to the part that it is for.
func (s *Session) dispatch(t *turn.Turn, from turn.Side, p *peer.Packet, behind int) error {
	if s.phase == awaitConnect {
		return s.onConnect(t, p)
	}
	onward := &s.flows[from.Other()]
	if onward.Traced() {
		s.flows[broker].TraceOutput(t)
		s.flows[client].TraceOutput(t)
		onward.TraceReceived(t.Now, p)
	}
	sender := onward.Sender()
	if err := s.env.CheckFlags(sender, p.Header); err != nil {
		return err
	}
	if s.phase == awaitConnack {
		outcome, err := s.handshake.OnAnswer(t, p)
		s.follow(t, outcome, p.Raw)
		return err
	}
	if from == client && p.Size() > s.env.Policy.MaxPacketSize && s.env.Observing() {
		s.env.Observe(limit.MaxPacketSize)
	}
	switch p.Type {
	case codec.PUBLISH:
		return s.rules.OnPublish(t, from, p, behind, rules.Timing{
			BeforeConnack: s.intake.MaybeSentBeforeConnack(t.Now),
			DuringDrain:   s.phase.inDrain() && !s.intake.ReadBeforeDrain(),
		})
	case codec.PUBREL:
		return onward.OnRelease(t, p)
	case codec.PUBACK, codec.PUBREC, codec.PUBCOMP:
		return s.flows[from].OnAck(t, p)
	case codec.SUBSCRIBE, codec.UNSUBSCRIBE:
		if from == client {
			return s.rules.OnSubscribe(t, p)
		}
	case codec.SUBACK, codec.UNSUBACK:
		if from == broker {
			s.openAccount(t.Now)
			return s.rules.OnSuback(t, p)
		}
	case codec.PINGREQ:
		if from == client {
			s.pings.onPingreq(t, asItCame(p, pingreqPacket, s.env.Lenient()))
			return nil
		}
	case codec.PINGRESP:
		if from == broker {
			s.pings.onPingresp(t, asItCame(p, pingrespPacket, s.env.Lenient()))
			return nil
		}
	case codec.DISCONNECT:
		if from == client || sender.IsV5() {
			return s.onDisconnect(t, from, p)
		}
	case codec.AUTH:
		if sender.IsV5() {
			return onward.Receiver().PassAuth(t, p)
		}
	}
	return s.env.PassUnexpected(t, from, p)
}

// closeOnError ends the connection for a peer's error.
func (s *Session) closeOnError(t *turn.Turn, side turn.Side, err error) {
	r := reason.BrokerProtocolError
	if side == client {
		r = peer.ReasonFor(err)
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
