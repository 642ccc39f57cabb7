package stats

// Address is one broker address.
type Address struct {
	Upstream     string
	Address      string
	Healthy      bool
	Protocol     string // as configured or detected; "auto" while unknown
	DialFailures int64
}
