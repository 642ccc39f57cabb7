package stats

// Limit is a rule that can hold, change or refuse traffic.
type Limit uint8

// The limits. Those before Holds are the ones that a held message can be waiting for.
const (
	NoLimit      Limit = iota
	Window             // the connection's own window
	Identifier         // the packet identifier is still in use
	SlowReader         // the receiver is not reading its socket
	Opening            // the broker has not accepted the client yet
	Rate               // the connection's own rates
	SharedWindow       // the upstream's max_inflight
	UpstreamRate
	QuotaRate
	ConnectRate
	MaxConnections
	QuotaConnections
	Retransmission
	MaximumQoS
	ReceiveMaximum
	MaxPacketSize
	MaxKeepAlive
	AckTimeout
	// Limits is one more than the last limit.
	Limits
	// Holds is one more than the last limit that holds messages.
	Holds = QuotaRate + 1
)

var limitNames = [Limits]string{
	"", "window", "identifier", "slow_reader", "opening", "rate", "shared_window", "upstream_rate", "quota_rate",
	"connect_rate", "max_connections", "quota_connections", "retransmission", "maximum_qos", "receive_maximum",
	"max_packet_size", "max_keep_alive", "ack_timeout",
}

func (l Limit) String() string { return limitNames[l] }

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
