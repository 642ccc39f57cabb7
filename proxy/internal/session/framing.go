package session

import (
	"errors"
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

const (
	maxConnect = 256 << 10
	maxPacket  = codec.MaxRemaining + 5
	// tlsHandshake is a TLS client's first byte, which would pass for a CONNECT with bad flags.
	tlsHandshake = 0x16
)

// packet is one packet, in a buffer that is borrowed for the length of the event. It is whole, but for a message that streams.
type packet struct {
	codec.Header
	raw []byte
}

func (p *packet) body() []byte { return p.raw[p.Len:] }

// nextPacket takes bytes off the front of data until it has a whole packet, wherever the stream was cut.
// If they run out first, it keeps them in p.partial and leaves next.raw nil.
func (p *peer) nextPacket(pool *buffers, data []byte, next *packet) (rest []byte, err error) {
	if p.partial != nil {
		return p.continuePacket(pool, data, next)
	}
	size, err := p.checkHeader(data, next)
	if err != nil {
		return nil, err
	}
	if size == 0 || size > len(data) {
		p.partial = pool.extend(nil, data, size)
		return nil, nil
	}
	next.raw = data[:size]
	return data[size:], nil
}

// continuePacket adds to a packet that was begun earlier.
func (p *peer) continuePacket(pool *buffers, data []byte, next *packet) (rest []byte, err error) {
	for {
		size, err := p.checkHeader(p.partial, next)
		switch {
		case err != nil:
			return nil, err
		case size == len(p.partial):
			next.raw = p.partial
			return data, nil
		case len(data) == 0:
			return nil, nil
		}
		missing := max(size-len(p.partial), 1) // a byte at a time until the header is whole
		n := min(missing, len(data))
		p.partial = pool.extend(p.partial, data[:n], size)
		data = data[n:]
	}
}

// checkHeader judges a packet by its header, before any room is made for it. The size is 0 while the header is not whole.
func (p *peer) checkHeader(b []byte, next *packet) (size int, err error) {
	isFirst := p.version == 0 // only a client that has yet to send its CONNECT is read without a version
	if isFirst && !startsConnect(b[0]) {
		return 0, faultf(reason.NotMQTT, "%s", guessProtocol(b))
	}
	next.Header, err = codec.ReadHeader(b)
	if err != nil {
		if errors.Is(err, codec.ErrShort) {
			return 0, nil
		}
		return 0, err
	}
	size = next.Size()
	if size > p.maySend {
		setting := ""
		if p.side == client && !isFirst {
			setting = ": max_packet_size, or the broker's own"
		}
		if isFirst { // its first bytes tell in which version to refuse it
			var connect codec.Connect
			_ = connect.Decode(b[next.Len:])
			p.version = connect.Version
		}
		return 0, faultf(reason.PacketTooLarge, "%v of %d bytes, over the limit of %d%s", next.Type, size, p.maySend, setting)
	}
	if p.isV5() {
		return size, next.Check(codec.V5)
	}
	return size, nil // whether a 3.x peer's flags matter is up to its policy
}

func startsConnect(first byte) bool {
	return codec.Type(first>>4) == codec.CONNECT && first != tlsHandshake
}

// guessProtocol says what a peer that does not speak MQTT seems to be speaking, and quotes none of it.
func guessProtocol(b []byte) string {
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

// partialSize is the whole size of the packet that is being read, or zero while that is not known.
func (p *peer) partialSize() int {
	header, _ := codec.ReadHeader(p.partial)
	return header.Size()
}

// inputMemory is what has been read from the peer and not handled.
func (p *peer) inputMemory() int {
	if p.unparsed == nil {
		return cap(p.partial)
	}
	return cap(p.partial) + p.unparsed.memory
}

func (p *peer) dropPartial(pool *buffers) {
	pool.put(p.partial)
	p.partial = nil
}
