package adminapi

import "time"

// Filter chooses clients. Every list that is not empty must fit, by any one of its entries.
// The entries are globs. A source may also be a network, and has no port.
type Filter struct {
	ClientID, Username, Source []string
}

// ClosesQuery asks for one page of closes.
type ClosesQuery struct {
	Filter
	Reason        []string // globs
	Limit, Offset int
}

// Closes is one page of the history, newest first.
type Closes struct {
	Total  int     `json:"total"` // how many closes pass the filters, on all pages
	Offset int     `json:"offset"`
	Closes []Close `json:"closes"`
	// Flapping has the identifiers that pass the filters for clients and keep coming back, worst first.
	Flapping []Flapping `json:"flapping"`
}

// Close is the end of one connection. ClientID and Username are the client's own text, cut short if long.
// They are empty, as is Policy, if no CONNECT was read.
type Close struct {
	Time     time.Time `json:"time"`
	Seconds  float64   `json:"seconds"` // how long the connection lasted
	ClientID string    `json:"client_id"`
	Username string    `json:"username"`
	Source   string    `json:"source"`
	Listener string    `json:"listener"`
	Policy   string    `json:"policy"`
	Accepted bool      `json:"accepted"` // by the broker
	Reason   string    `json:"reason"`
	Routine  bool      `json:"routine"` // the reason needs no operator's attention
	Detail   string    `json:"detail,omitempty"`
	// NewSource is the address of the connection that took over, if that came through this sluice.
	NewSource string `json:"new_source,omitempty"`
}

// Flapping is an identifier that reconnects in a loop, or that several devices seem to share. ClientID is the client's own text.
type Flapping struct {
	ClientID string `json:"client_id"`
	// Connects is how many of its accepted connections ended in the last minute.
	Connects int `json:"connects"`
	// Takeovers is how many were taken over in the last ten minutes.
	Takeovers int `json:"takeovers"`
	// Shared says that there were enough takeovers to suspect two devices.
	Shared bool `json:"shared"`
	// Sources are a few of the IP addresses that it came from.
	Sources []string `json:"sources"`
	// PausedUntil is set while a flapping block refuses it, or with Observed would do so.
	PausedUntil time.Time `json:"paused_until,omitzero"`
	Observed    bool      `json:"observed,omitempty"`
}
