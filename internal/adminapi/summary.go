package adminapi

import "time"

// Summary says whether the brokers are well, how long their acks take, and what holds traffic.
type Summary struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	// Warnings are sentences, in which a client's text is escaped. Those about subscribers come first, and then those about sluice itself.
	Warnings []string `json:"warnings"`
	Advice   []Advice `json:"advice"`
	// Behind has the few subscribers with the largest lags.
	Behind  []Subscriber   `json:"behind"`
	Brokers []BrokerHealth `json:"brokers"`

	Connected         int64      `json:"connected"`
	Unaccepted        int        `json:"unaccepted"` // sockets that the broker has not accepted
	ConnectsPerSecond float64    `json:"connects_per_second"`
	ToBroker          Throughput `json:"to_broker"`
	ToClient          Throughput `json:"to_client"`
	MemoryUsed        int64      `json:"memory_used_bytes"`
	MemoryLimit       int64      `json:"memory_limit_bytes"`

	Holds []Hold `json:"holds"`
	// Observing names the policies that are in observe mode, and WouldHold has the limits that their clients meet.
	Observing []string      `json:"observing"`
	WouldHold []Hold        `json:"would_hold"`
	Limits    []SharedLimit `json:"limits"`
}

// AdviceFor returns the advice that goes with the warning at an index, or nil. The warnings that have any come first.
func (s Summary) AdviceFor(warning int) *Advice {
	if warning >= len(s.Advice) {
		return nil
	}
	return &s.Advice[warning]
}

// BrokerHealth is one address, and how it answers.
type BrokerHealth struct {
	Broker
	// Trouble says what is wrong with it, and is empty if it is well.
	Trouble      string `json:"trouble,omitempty"`
	Protocol     string `json:"protocol"`
	DialFailures int64  `json:"dial_failures"`
	// SilentSeconds is for how long it has owed answers and given none, from one second on.
	SilentSeconds float64 `json:"silent_seconds"`
	// AckTime is null if there was no ack in the last ten seconds, and while the address is silent or cannot be reached.
	// The acks that came before a freeze would make it look well.
	AckTime  *AckTime `json:"ack_time"`
	Window   int64    `json:"window"` // the shared window, after adaptation
	InFlight int64    `json:"in_flight"`
}

// slowAckSeconds is the median ack time from which a broker is taken to be overloaded, as distance does not explain it.
const slowAckSeconds = 0.5

// IsReachable reports whether clients can be connected to the address.
func (b BrokerHealth) IsReachable() bool { return b.State != "down" && b.State != "looping" }

// IsAnswering reports whether the address gives the answers that it owes.
func (b BrokerHealth) IsAnswering() bool {
	return b.IsReachable() && b.State != "stalled" && b.SilentSeconds == 0
}

// IsSlow reports whether most of its acks take so long that it seems overloaded.
func (b BrokerHealth) IsSlow() bool {
	return b.AckTime != nil && b.AckTime.MedianSeconds >= slowAckSeconds
}

// Condition is the state, in a word for people. An address that is up may yet be silent or slow.
func (b BrokerHealth) Condition() string {
	switch {
	case b.State != "up":
		return b.State
	case b.SilentSeconds > 0:
		return "silent"
	case b.IsSlow():
		return "slow"
	}
	return "up"
}

// AckTime describes the acks of the last ten seconds.
type AckTime struct {
	Acks          int64   `json:"acks"`
	MedianSeconds float64 `json:"median_seconds"`
	P99Seconds    float64 `json:"p99_seconds"`
}

// Throughput is one direction of all connections. The rates are those of the last few seconds.
type Throughput struct {
	MessagesPerSecond float64 `json:"messages_per_second"`
	BytesPerSecond    float64 `json:"bytes_per_second"`
	InFlight          int64   `json:"in_flight"`
	Held              int64   `json:"held"`
}

// Hold is a limit that holds traffic, or in observe mode would.
type Hold struct {
	Limit     string `json:"limit"`
	Direction string `json:"direction,omitempty"` // empty where observe mode does not count it
	Policy    string `json:"policy,omitempty"`    // empty for clients that queue to connect
	// Connections is how many it holds at this moment, and PerSecond how often something has met it of late.
	Connections int64   `json:"connections"`
	PerSecond   float64 `json:"per_second"`
	// Clients are the busiest few of those connections. They are a client's own text, so escape them before showing them.
	Clients []string `json:"clients"`
	// WaitsFor has the subscribers that backpressure holds those clients for. It is a client's own text too.
	WaitsFor []string `json:"waits_for,omitempty"`
	Cause    string   `json:"cause"`
	Advice   string   `json:"advice,omitempty"`
}

// SharedLimit is a limit that spans connections. A quota's figures are summed over its keys, but for Configured.
type SharedLimit struct {
	Kind       string  `json:"kind"` // upstream or quota
	Name       string  `json:"name"`
	Address    string  `json:"address,omitempty"`
	Setting    string  `json:"setting"`
	Configured float64 `json:"configured"`
	Current    float64 `json:"current"` // after adaptation, and this replica's share
	Adapted    bool    `json:"adapted"` // Current is below the ceiling because it has adapted
	InUse      float64 `json:"in_use"`  // in observe mode the real demand, which can be more than Current
	Waiting    int     `json:"waiting"` // connections
}
