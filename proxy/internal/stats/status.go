package stats

import (
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// Status is the state of the process as a whole.
type Status struct {
	Version        string
	Started        time.Time
	Draining       bool
	Sockets        int // client connections in any state
	Unaccepted     int // those of them that the broker has not accepted
	MemoryUsed     int64
	MemoryLimit    int64
	Reloads        int64
	ReloadFailures int64
	ConfigStale    bool // the last reload failed
	AcceptErrors   int64
	LogSuppressed  int64 // lines left out by the log's rate limit
	Addresses      []Address
	Limits         []SharedLimit
	Cluster        *Cluster // nil without a cluster block
	Observing      []string // the policies that are in observe mode
	Policies       policy.Set
	FromFlags      bool     // sluice runs without a configuration file
	Samples        *Samples // nil without an admin port
}

// Policy returns the policy of a name, or nil. A session that is away may name one that a reload has removed.
func (s *Status) Policy(name string) *policy.Policy {
	for _, p := range s.Policies.Matched {
		if p.Name == name {
			return p
		}
	}
	if p := s.Policies.Default; p != nil && p.Name == name {
		return p
	}
	return nil
}

// SharedLimit is one limit that spans connections. A quota's figures are summed over its keys.
type SharedLimit struct {
	Kind       string // "upstream" or "quota"
	Name       string // the block's
	Address    string // for max_inflight and max_inflight_bytes, which are per address
	Setting    string // as it is named in the configuration
	Configured float64
	Current    float64 // after adaptation, and this replica's share
	Adapted    bool    // Current is below the ceiling because it has adapted
	InUse      float64 // what observe mode lets through included, so it can be more than Current
	Waiting    int     // connections
}

// Cluster is this replica's view of the fleet.
type Cluster struct {
	Reachable bool
	Replicas  int
	Errors    int64
}

// Connection is one client at one moment. ClientID and Username are the client's own text, unescaped.
type Connection struct {
	ClientID              string
	Username              string
	Source                string
	Listener              string
	Upstream              string
	Address               string
	Policy                string
	State                 string // opening, open, flushing, will_delay or closing
	ClientProtocol        string
	BrokerProtocol        string
	Since                 time.Time
	WaitsFor              string // the Name of the Subscriber that holds its messages
	Protected             bool   // its policy has a backpressure block
	LagMessages, LagBytes int64
	// Flows is indexed by the receiving side: 0 is to_client and 1 is to_broker.
	Flows [2]ConnectionFlow
}

// ConnectionFlow is one direction of a Connection.
type ConnectionFlow struct {
	Window        int
	InFlight      int
	Held          int
	HeldBytes     int
	HeldBy        limit.Limit
	WouldBeHeldBy limit.Limit // in observe mode, during the last few seconds
	Paused        bool        // the sender is not being read
	Messages      int64
	PerSecond     float64 // messages, over the last second or two
	Stripped      int64
}
