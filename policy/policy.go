// Package policy holds resolved limits and decides which client gets which.
// It knows nothing of configuration files, packets or sockets.
package policy

import "time"

// Mode says whether a policy's limits are enforced or are only counted.
type Mode string

// The modes.
const (
	Enforce Mode = "enforce"
	Observe Mode = "observe"
)

// Overrun is the answer to an MQTT 5 client that exceeds its Receive Maximum.
type Overrun string

// The answers to an overrun.
const (
	OverrunHold       Overrun = "hold"
	OverrunDisconnect Overrun = "disconnect"
)

// Violation is the answer to a PUBLISH or will above the Maximum QoS.
type Violation string

// The answers to a QoS violation.
const (
	// ViolationByVersion disconnects an MQTT 5 client and downgrades for a 3.x one.
	ViolationByVersion  Violation = ""
	ViolationDisconnect Violation = "disconnect"
	ViolationReject     Violation = "reject"
	ViolationDowngrade  Violation = "downgrade"
)

// QoS0 says what a QoS 0 message does while others are held.
type QoS0 string

// The QoS 0 modes.
const (
	QoS0Pause QoS0 = "pause"
	QoS0Pass  QoS0 = "pass"
	QoS0Drop  QoS0 = "drop"
)

// Retransmissions says what becomes of a resend on a live connection.
type Retransmissions string

// The treatments of a retransmission.
const (
	RetransmissionsStrip Retransmissions = "strip"
	RetransmissionsPass  Retransmissions = "pass"
)

// Rates are token buckets. A zero rate is no limit, and a zero Burst is one second's worth.
type Rates struct {
	MessagesPerSecond float64
	Burst             int
	BytesPerSecond    int64
}

const (
	// DefaultClientWindow is the window towards a client when neither it nor its policy names one.
	DefaultClientWindow = 1024
	// FirstBrokerWindow is where the window towards the broker starts when the policy names none. It stays there for QoS 2.
	FirstBrokerWindow = 16
	// DefaultReceiveMaximum is what a client is told when neither its policy nor the broker names a Receive Maximum.
	DefaultReceiveMaximum = 64
	// LargestReceiveMaximum caps the broker's Receive Maximum when the policy names none.
	LargestReceiveMaximum = 1024
)

// Direction limits the messages that travel one way on one connection.
type Direction struct {
	// Window is how many unacknowledged messages the receiver may have. Towards a client, zero stands for
	// the client's own Receive Maximum, or DefaultClientWindow if it states none. Towards the broker,
	// zero stands for a window that starts at FirstBrokerWindow and grows for QoS 1.
	Window          int
	Buffer          int // bytes
	QoS0            QoS0
	Retransmissions Retransmissions
	Rates           Rates
	// AckTimeout is used towards the client only: the broker's belongs to its upstream. Zero is never.
	AckTimeout time.Duration
}

// Backpressure makes publishers wait for a subscriber that has fallen behind.
type Backpressure struct {
	// Messages and Bytes bound the subscriber's lag.
	Messages int
	Bytes    int64
	// GiveUpAfter is how long a subscriber may finish no message before publishers stop waiting for it.
	GiveUpAfter time.Duration
	// Topics are the filters to protect. If there are none, they are what the client subscribes to.
	Topics []string
}

// DefaultBackpressure returns the values of an empty backpressure block.
func DefaultBackpressure() Backpressure {
	return Backpressure{Messages: 500, Bytes: 8 << 20, GiveUpAfter: 10 * time.Second}
}

// Flapping refuses, for Pause, a client identifier that the broker has accepted Connects times within Per.
type Flapping struct {
	Connects int
	Per      time.Duration
	Pause    time.Duration
}

// DefaultFlapping returns the values of an empty flapping block.
func DefaultFlapping() Flapping {
	return Flapping{Connects: 15, Per: time.Minute, Pause: 30 * time.Second}
}

// Policy is a complete set of limits, with nothing left to inherit. It is not changed once in use.
type Policy struct {
	Name           string
	Match          Match
	Mode           Mode
	ReceiveMaximum int // zero follows the broker
	MaximumQoS     int
	OnOverrun      Overrun
	OnQoSViolation Violation
	MaxPacketSize  int           // bytes
	MaxKeepAlive   time.Duration // zero is no cap
	Weight         int           // the relative length of a backlog's turn at a shared limit
	Strict         bool          // refuse the packets that 3.x peers get slightly wrong
	TopicAliases   int           // the most that an MQTT 5 client is offered
	Quota          string        // a quota's name, or empty
	ToBroker       Direction
	ToClient       Direction
	Backpressure   *Backpressure // nil: the upstream's automatic backpressure applies
	NoBackpressure bool          // no publisher waits for the client, not even automatically
	Deny           bool          // refuse the client as banned, in either mode
	Flapping       *Flapping     // nil: the client may reconnect as often as it likes
}

// Default returns the policy that applies where nothing is configured.
func Default() Policy {
	direction := Direction{Buffer: 256 << 10, QoS0: QoS0Pause, Retransmissions: RetransmissionsStrip}
	return Policy{
		Name:          "default",
		Mode:          Enforce,
		MaximumQoS:    2,
		OnOverrun:     OverrunHold,
		MaxPacketSize: 16 << 20,
		Weight:        1,
		TopicAliases:  16,
		ToBroker:      direction,
		ToClient:      direction,
	}
}
