package session

import (
	"hash/maphash"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Host is the world around one session. Its methods are called during an event, and must
// neither block nor call the session.
type Host interface {
	// CertifiedUsername is the username that replaces whatever the CONNECT claims, or empty if the claim stands.
	CertifiedUsername() string
	// Identify chooses the settings for a valid CONNECT, which it may not keep. clientID is the
	// CONNECT's, or the one that sluice will assign should the broker need it.
	Identify(c *codec.Connect, clientID string) Settings
	// Dial asks for a connection to the broker. The answer is Session.Dialled or Session.Refuse.
	Dial(why Dial)
	// GaveUp says that the client closed with nothing to deliver, so that a wait for a dial is pointless.
	GaveUp()
	Versions
	memory.Holder
	// ConnectAnswered says that the broker has answered the CONNECT with a refusal or an AUTH.
	ConnectAnswered()
	// Accepted says that the broker took the client. False refuses it as over its quota.
	Accepted(clientID string) (Shared, bool)
	// Protect makes an accepted client a subscriber that publishers wait for. late says that it may have subscribed already.
	Protect(late bool) Subscriber
	// Remember writes the session's record. The first call stands for acceptance.
	Remember(r ledger.Record)
	// DroppedProperties is called for the first packet that loses something in translation.
	DroppedProperties(in codec.Type)
	// Count stands for some messages that have arrived for a side, with their size in all. One of them had this topic,
	// which is valid only until it returns.
	Count(to turn.Side, topic []byte, messages, bytes int)
	// Notice is called at most once for each notice and receiving side.
	Notice(n Notice, to turn.Side)
	// Ending says, once, why the connection ends. detail holds no text of the client's.
	Ending(r reason.Reason, detail string)
}

// Settings are what the configuration says of one connection.
type Settings struct {
	Policy   *policy.Policy
	Upstream *config.Upstream
	Counters *stats.Counters
}

// Shared is a connection's part in the limits that span connections.
type Shared interface {
	// Take charges a message for the broker, or returns the limit that it must wait for.
	Take(now time.Duration, r credit.Request) limit.Limit
	// PassesQoS0 reports whether no shared limit can hold or has to count a QoS 0 message now, so that Take may be left out.
	PassesQoS0() bool
	// Answered says how long the broker took to answer a message of some size.
	Answered(now, ackTime time.Duration, size int)
	// EndLease gives back the shared credit of a message of some size.
	EndLease(size int)
	// Settle ends an event, and returns when it wants another at the latest, or zero.
	Settle(now time.Duration, f limit.FlowState) time.Duration
	// WaitsFor names the subscriber that backpressure holds the connection's messages for.
	WaitsFor() string
	// Close gives back everything.
	Close()
}

// Subscriber is a protected client's lag. The methods are those of backpressure.Subscriber, which says what each means.
type Subscriber interface {
	Configure(settings backpressure.Settings)
	Subscribed(filter string)
	Unsubscribed(filter string)

	Arrived(topic []byte, size int) backpressure.Token
	Dropped(token backpressure.Token, size int)
	Written(token backpressure.Token, size int, endOffset int64)
	Acknowledged(now time.Duration, token backpressure.Token, size int)

	PingAt() time.Duration
	Pinged(number int64)
	Settle(now time.Duration, p backpressure.Progress) time.Duration

	Active() bool
	Lag() credit.Amount
	Memory() int
	Close()
}

// ServerState is what all sessions of a server have in common.
type ServerState struct {
	// Epoch is the moment from which turns count time.
	Epoch time.Time
	// Memory is memory_limit.
	Memory *memory.Pool

	noTraffic traffic // what every idle flow points to
	seed      maphash.Seed
	buffers   buffers

	// watchPhases, which only tests set, is told of every change of phase.
	watchPhases func(from, to phase)
}

// NewServerState returns the state for one server.
func NewServerState(epoch time.Time, memoryLimit int64) *ServerState {
	return &ServerState{Epoch: epoch, Memory: memory.NewPool(memoryLimit), seed: maphash.MakeSeed()}
}
