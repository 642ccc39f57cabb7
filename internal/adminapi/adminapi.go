// Package adminapi is the JSON of the admin port, for the server that writes it and the commands that read it.
package adminapi

import "time"

// Listing is one page of connections.
type Listing struct {
	Total       int          `json:"total"` // how many connections pass the filters, on all pages
	Offset      int          `json:"offset"`
	Connections []Connection `json:"connections"`
	Brokers     []Broker     `json:"brokers"` // every address, whatever the filters
}

// Broker is one address of an upstream.
type Broker struct {
	Upstream string `json:"upstream"`
	Address  string `json:"address"`
	State    string `json:"state"` // up, recovering, stalled, down or looping
}

// Connection is one client. ClientID and Username are as the client sent them, so escape them before showing them.
type Connection struct {
	ClientID       string    `json:"client_id"`
	Username       string    `json:"username"`
	Source         string    `json:"source"`
	Listener       string    `json:"listener"`
	Upstream       string    `json:"upstream"`
	Address        string    `json:"address"`
	Policy         string    `json:"policy"`
	State          string    `json:"state"` // opening, open, flushing, will_delay or closing
	ClientProtocol string    `json:"client_protocol"`
	BrokerProtocol string    `json:"broker_protocol"`
	Since          time.Time `json:"since"`
	ToBroker       Flow      `json:"to_broker"`
	ToClient       Flow      `json:"to_client"`
	// WaitsFor is the subscriber or shared subscription that backpressure holds its messages for. It is a client's own text.
	WaitsFor string `json:"waits_for,omitempty"`
	// Lag is there if the client's policy has a backpressure block.
	Lag *Lag `json:"lag,omitempty"`
}

// Lag is how far a subscriber is behind.
type Lag struct {
	Messages int64 `json:"messages"`
	Bytes    int64 `json:"bytes"`
}

// Flow is one direction of a Connection.
type Flow struct {
	Window    int     `json:"window"`
	InFlight  int     `json:"in_flight"`
	Held      int     `json:"held"`
	HeldBytes int     `json:"held_bytes"`
	HeldBy    string  `json:"held_by"`
	Paused    bool    `json:"paused"` // the sender is not being read
	Messages  int64   `json:"messages"`
	PerSecond float64 `json:"messages_per_second"`
	Stripped  int64   `json:"stripped"`
	// WouldBeHeldBy is the limit that would have held a message in the last few seconds, in observe mode.
	WouldBeHeldBy string `json:"would_be_held_by,omitempty"`
}
