package intake

import (
	"errors"
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// tlsHandshake is a TLS client's first byte, which would pass for a CONNECT with bad flags.
const tlsHandshake = 0x16

// NextPacket takes bytes off the front of data until it has a whole packet, wherever the stream was cut.
// If they run out first, it keeps them and leaves next.Raw nil.
func (in *Intake) NextPacket(from turn.Side, data []byte, next *peer.Packet) (rest []byte, err error) {
	if in.HalfRead(from) {
		return in.continuePacket(from, data, next)
	}
	size, err := checkHeader(&in.env.Peers[from], data, next)
	if err != nil {
		return nil, err
	}
	if size == 0 || size > len(data) {
		in.inputs[from].partial = in.buffers.extend(nil, data, size)
		return nil, nil
	}
	next.Raw = data[:size]
	return data[size:], nil
}

// continuePacket adds to a packet that was begun earlier.
func (in *Intake) continuePacket(from turn.Side, data []byte, next *peer.Packet) (rest []byte, err error) {
	i := &in.inputs[from]
	for {
		size, err := checkHeader(&in.env.Peers[from], i.partial, next)
		switch {
		case err != nil:
			return nil, err
		case size == len(i.partial):
			next.Raw = i.partial
			return data, nil
		case len(data) == 0:
			return nil, nil
		}
		missing := max(size-len(i.partial), 1) // a byte at a time until the header is whole
		n := min(missing, len(data))
		i.partial = in.buffers.extend(i.partial, data[:n], size)
		data = data[n:]
	}
}

// checkHeader judges a packet by its header, before any room is made for it. The size is 0 while the header is not whole.
func checkHeader(p *peer.Peer, b []byte, next *peer.Packet) (size int, err error) {
	isFirst := p.Version == 0 // only a client that has yet to send its CONNECT is read without a version
	if isFirst && !startsConnect(b[0]) {
		return 0, peer.Faultf(reason.NotMQTT, "%s", guessProtocol(b))
	}
	next.Header, err = codec.ReadHeader(b)
	if err != nil {
		if errors.Is(err, codec.ErrShort) {
			return 0, nil
		}
		return 0, err
	}
	size = next.Size()
	if size > p.MaySend {
		setting := ""
		if p.Side == client && !isFirst {
			setting = ": max_packet_size, or the broker's own"
		}
		if isFirst { // its first bytes tell in which version to refuse it
			var connect codec.Connect
			_ = connect.Decode(b[next.Len:])
			p.Version = connect.Version
		}
		return 0, peer.Faultf(reason.PacketTooLarge, "%v of %d bytes, over the limit of %d%s", next.Type, size, p.MaySend, setting)
	}
	if p.IsV5() {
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

// HalfRead reports whether a peer has sent a part of a packet.
func (in *Intake) HalfRead(from turn.Side) bool { return in.inputs[from].partial != nil }

// Partial is the packet that is half read. Its size is zero while its header is not whole.
func (in *Intake) Partial(from turn.Side) peer.Packet {
	partial := in.inputs[from].partial
	header, _ := codec.ReadHeader(partial)
	return peer.Packet{Header: header, Raw: partial}
}

// PartialMemory is what the half-read packet costs.
func (in *Intake) PartialMemory(from turn.Side) int { return cap(in.inputs[from].partial) }

// TakePartial comes before a packet is handled. It returns the buffer in which that was gathered, if any, so that
// a close meanwhile does not free it. The buffer goes to Recycle afterwards.
func (in *Intake) TakePartial(from turn.Side) []byte {
	partial := in.inputs[from].partial
	in.inputs[from].partial = nil
	in.loan.packetEnded(from)
	return partial
}

// Recycle takes back what TakePartial returned.
func (in *Intake) Recycle(partial []byte) {
	if partial != nil {
		in.buffers.put(partial)
	}
}
