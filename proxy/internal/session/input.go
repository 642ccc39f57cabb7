package session

import (
	"errors"
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	maxConnect = 256 << 10
	maxPacket  = codec.MaxRemaining + 5
	// tlsHandshake is a TLS client's first byte, which would pass for a CONNECT with bad flags.
	tlsHandshake = 0x16
)

// packet is one whole packet, in a buffer that is borrowed for the length of the event.
type packet struct {
	codec.Header
	raw []byte
}

func (p *packet) body() []byte { return p.raw[p.Len:] }

// fault is an error of a peer's that has a reason of its own.
type fault struct {
	reason reason.Reason
	detail string
}

func (f *fault) Error() string { return f.detail }

func faultf(r reason.Reason, format string, args ...any) error {
	return &fault{r, fmt.Sprintf(format, args...)}
}

// input cuts a peer's bytes into packets, wherever the stream was cut.
func (s *Session) input(t *turn.Turn, from turn.Side, data []byte) {
	p := &s.peers[from]
	for len(data) > 0 && s.listening(t, from) {
		if from == client && s.phase > greeting && s.phase < open {
			s.holdEarly(t, data)
			return
		}
		var (
			next packet
			err  error
		)
		if p.partial == nil {
			data, err = s.cut(from, data, &next)
		} else {
			data, err = s.resume(from, data, &next)
		}
		if err == nil && next.raw != nil {
			assembled := p.partial
			p.partial = nil
			err = s.dispatch(t, from, &next)
			s.commons.buffers.release(assembled)
		}
		if err != nil {
			s.blame(t, from, err)
		}
	}
}

func (s *Session) listening(t *turn.Turn, from turn.Side) bool {
	return !s.peers[from].gone && t.End[from] < turn.Close && (from == client || s.phase == connecting || s.phase >= open)
}

// cut takes a packet off the front of data, or keeps data if it holds only the start of one.
func (s *Session) cut(from turn.Side, data []byte, next *packet) (rest []byte, err error) {
	size, err := s.header(from, data, next)
	if err != nil {
		return nil, err
	}
	if size == 0 || size > len(data) {
		s.peers[from].partial = s.commons.buffers.extend(nil, data, size)
		return nil, nil
	}
	next.raw = data[:size]
	return data[size:], nil
}

// resume adds to a packet that was begun earlier.
func (s *Session) resume(from turn.Side, data []byte, next *packet) (rest []byte, err error) {
	p := &s.peers[from]
	for {
		size, err := s.header(from, p.partial, next)
		switch {
		case err != nil:
			return nil, err
		case size == len(p.partial):
			next.raw = p.partial
			return data, nil
		case len(data) == 0:
			return nil, nil
		}
		n := min(max(size-len(p.partial), 1), len(data)) // a byte at a time until the header is whole
		p.partial, data = s.commons.buffers.extend(p.partial, data[:n], size), data[n:]
	}
}

// header judges a packet by its header, before any room is made for it. The size is 0 while the header is not whole.
func (s *Session) header(from turn.Side, b []byte, next *packet) (size int, err error) {
	if s.phase == greeting && (codec.Type(b[0]>>4) != codec.CONNECT || b[0] == tlsHandshake) {
		return 0, faultf(reason.NotMQTT, "%s", describeStranger(b))
	}
	p := &s.peers[from]
	if next.Header, err = codec.ReadHeader(b); err != nil {
		if errors.Is(err, codec.ErrShort) {
			err = nil
		}
		return 0, err
	}
	if size = next.Size(); size > p.maxPacket {
		if s.phase == greeting { // its first bytes tell in which version to refuse it
			_ = s.opening.connect.Decode(b[next.Len:])
			p.version = s.opening.connect.Version
		}
		return 0, faultf(reason.PacketTooLarge, "%v of %d bytes, over the limit of %d", next.Type, size, p.maxPacket)
	}
	return size, next.Check(p.version)
}

// describeStranger guesses what a peer that does not speak MQTT is speaking, and quotes none of it.
func describeStranger(b []byte) string {
	starts := func(prefix string) bool { return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix }
	switch {
	case b[0] == tlsHandshake:
		return "it looks like TLS, and this listener has no tls block"
	case starts("GET "), starts("POST "), starts("HEAD "):
		return "it looks like HTTP, and this listener has no websocket block"
	case starts("PROXY "), starts("\r\n\r\n\x00"):
		return "it looks like a PROXY header, which this listener does not take from this peer"
	}
	return fmt.Sprintf("the first byte is %#02x, not a CONNECT", b[0])
}

func (s *Session) dispatch(t *turn.Turn, from turn.Side, p *packet) error {
	switch s.phase {
	case greeting:
		return s.onConnect(t, p)
	case connecting:
		return s.onVerdict(t, p)
	}
	if from == client && p.Size() > s.policy.MaxPacketSize && s.observing() {
		s.counters.Observed[stats.MaxPacketSize].Add(1)
	}
	switch kind := p.Type; {
	case kind == codec.PUBLISH:
		return s.onPublish(t, &s.flows[from.Other()], p)
	case kind == codec.PUBREL:
		return s.onRelease(t, &s.flows[from.Other()], p)
	case kind >= codec.PUBACK && kind <= codec.PUBCOMP:
		return s.onAck(t, &s.flows[from], p)
	case kind == codec.AUTH:
		return s.onAuth(t, from, p)
	case from == client && (kind == codec.SUBSCRIBE || kind == codec.UNSUBSCRIBE):
		return s.onSubscribe(t, p)
	case from == broker && (kind == codec.SUBACK || kind == codec.UNSUBACK):
		return s.onSuback(t, p)
	case from == client && kind == codec.PINGREQ:
		s.onPing(t)
	case from == broker && kind == codec.PINGRESP:
		s.onPong(t)
	case kind == codec.DISCONNECT && (from == client || s.peers[broker].version == codec.V5):
		return s.onDisconnect(t, from, p)
	default:
		return faultf(reason.ProtocolError, "unexpected %v", kind)
	}
	return nil
}

func (s *Session) onAuth(t *turn.Turn, from turn.Side, p *packet) error {
	if s.peers[from.Other()].version != codec.V5 {
		return faultf(reason.ProtocolError, "AUTH without an Authentication Method")
	}
	var auth codec.Notice
	if err := auth.Decode(codec.V5, p.Header, p.body()); err != nil {
		return err
	}
	s.send(t, from.Other(), p.raw)
	return nil
}

// blame ends the connection for a peer's error.
func (s *Session) blame(t *turn.Turn, side turn.Side, err error) {
	var own *fault
	r := reason.MalformedPacket
	switch {
	case side == broker:
		r = reason.BrokerProtocolError
	case errors.As(err, &own):
		r = own.reason
	case errors.Is(err, codec.ErrProtocol):
		r = reason.ProtocolError
	case errors.Is(err, codec.ErrNotMQTT):
		r = reason.NotMQTT
	case errors.Is(err, codec.ErrVersion):
		r = reason.UnsupportedVersion
	}
	switch {
	case s.phase < open:
		s.refuse(t, r, err.Error())
	case side == client:
		s.expel(t, r, err.Error())
	default:
		s.leave(t, broker, r, err.Error())
	}
}
