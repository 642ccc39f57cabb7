package stats

import "time"

// Address is one broker address.
type Address struct {
	Upstream     string
	Address      string
	State        string // up, recovering, stalled, down or looping
	Healthy      bool   // up or recovering
	Stalled      bool
	Protocol     string // as configured or detected; "auto" while unknown
	DialFailures int64
	Silence      time.Duration // for how long it has owed answers and given none
	Load
}

// Load is what an address's shared window has seen.
type Load struct {
	Window   int64 // its size, after adaptation
	InFlight int64
	AckTimes Durations // since the start
}
