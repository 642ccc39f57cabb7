package stats

import "time"

// Subscriber is one client's subscriptions, or one shared subscription's group, at one moment.
// Name, Username, Members and Filters are a client's own text, unescaped.
type Subscriber struct {
	Name     string // the client identifier, or the whole filter of the shared subscription
	Username string // empty for a group
	Upstream string
	Policy   string // for a group, that of the member whose settings apply
	IsGroup  bool
	Members  []string // the client identifiers of a group's connected members
	Filters  []string // those that the broker has granted
	// Connected is false for a persistent session that is away, and for a client that has gone and had missed messages.
	Connected bool

	// Lag is the messages that are due to it and that it has not finished, and LagAge is the age of the oldest.
	Lag       int64
	LagAge    time.Duration
	Delivered int64
	// Missed is what the broker took and never delivered. SinceMissed is how long ago that last rose, if it is above zero.
	Missed      int64
	SinceMissed time.Duration
	// PerSecond is how many messages it finishes in a second while it has a backlog, or zero if it has not had one.
	PerSecond float64

	Backpressure Backpressure
	HasBlock     bool // its policy has a backpressure block
	Observed     bool // its policy is in observe mode, so nobody waits
	// Messages and Bytes are the part of the lag for which publishers wait once it has reached a maximum.
	Messages, MaxMessages int64
	Bytes, MaxBytes       int64
	Reserved              int64 // messages that have had their turn and are not sent yet
	Waiting               int   // publishers
}

// Backpressure says whether publishers wait for a subscriber.
type Backpressure string

// The states of backpressure.
const (
	// Protected has a backpressure block, and is waited for at any speed.
	Protected Backpressure = "protected"
	// Automatic is waited for as long as it is fast enough.
	Automatic Backpressure = "automatic"
	// TooSlow is under min_rate, has hung, or is far slower than another subscriber of its messages.
	TooSlow Backpressure = "too_slow"
	// GivenUp has used up give_up_after or patience, and is waited for again when it has caught up.
	GivenUp Backpressure = "given_up"
	// Off is away, exempt, in observe mode, or on an upstream without automatic backpressure.
	Off Backpressure = "off"
)
