package stats

// Address is one broker address.
type Address struct {
	Upstream     string
	Address      string
	State        string // up, recovering, stalled, down or looping
	Healthy      bool   // up or recovering
	Stalled      bool
	Protocol     string // as configured or detected; "auto" while unknown
	DialFailures int64
}
