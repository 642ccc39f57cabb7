package stats

// Drop is why sluice settled or discarded a message itself.
type Drop uint8

// The causes of a drop.
const (
	BufferFull     Drop = iota // QoS 0 under qos0 = "drop"
	TooLarge                   // over the receiver's Maximum Packet Size
	Expired                    // its Message Expiry Interval had passed
	NoLocal                    // the subscriber's own message
	RetainHandling             // a retained message that the subscriber declined
	HasProperties              // QoS 0 under properties = "reject"
	Unflushed                  // still held, and never acknowledged, when the connection ended
	// Drops is one more than the last cause.
	Drops
)

var dropNames = [Drops]string{
	"buffer_full", "too_large", "expired", "no_local", "retain_handling", "properties", "unflushed",
}

func (d Drop) String() string { return dropNames[d] }
