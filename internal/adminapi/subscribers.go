package adminapi

// Subscribers is one page of subscribers, worst first.
type Subscribers struct {
	Total       int          `json:"total"` // how many pass the filters, on all pages
	Offset      int          `json:"offset"`
	Subscribers []Subscriber `json:"subscribers"`
}

// Subscriber is one client's subscriptions, or the group of a shared subscription.
// ClientID, Username, Filters and Members are a client's own text, so escape them before showing them.
type Subscriber struct {
	ClientID  string   `json:"client_id"` // for a group, the whole shared filter
	Username  string   `json:"username"`
	Policy    string   `json:"policy"`
	Connected bool     `json:"connected"`
	Filters   []string `json:"filters"`
	// Members are the identifiers of a group's connected members. It is nil, and left out, for all but a group.
	Members []string `json:"members,omitzero"`
	// Lag is the messages that are due to it and that it has not finished, and LagSeconds is the age of the oldest.
	Lag        int64   `json:"lag"`
	LagSeconds float64 `json:"lag_seconds"`
	Delivered  int64   `json:"delivered"`
	// Missed is what the broker took and never delivered.
	Missed       int64  `json:"missed"`
	Backpressure string `json:"backpressure"` // protected, automatic, too_slow, given_up or off
}

// Advice explains a warning about a subscriber that has missed messages or is given up.
type Advice struct {
	ClientID string `json:"client_id"` // as in Subscriber
	Warning  string `json:"warning"`   // as in the summary's warnings
	Cause    string `json:"cause"`
	Advice   string `json:"advice"`
	// Fix is the configuration or the flags to copy, if any would help.
	Fix string `json:"fix,omitempty"`
}
