package peer

import "github.com/mqtt-sluice/sluice/codec"

const (
	// MaxPacket is the size of the largest packet that MQTT can express.
	MaxPacket = codec.MaxRemaining + 5
	// NormalDisconnect is the DISCONNECT that discards the will, in every version.
	NormalDisconnect = "\xe0\x00"
)

// The reason codes that several kinds of packet have.
const (
	CodeSuccess  = 0x00
	CodeFailure  = 0x80 // and every code above it
	CodeRejected = 0x83
)

// Packet is one packet, in a buffer that is borrowed for the length of the event. It is whole, but for a message that streams.
// It lives on the stack, so it must not be passed through an interface.
type Packet struct {
	codec.Header
	Raw []byte
}

// Body is what follows the fixed header.
func (p *Packet) Body() []byte { return p.Raw[p.Len:] }
