package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/intake"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Host is the world around one session. Its methods are called during an event, and must
// neither block nor call the session.
type Host interface {
	environment.Host
	handshake.Host
	// Identify chooses the settings for a valid CONNECT, which it may not keep. clientID is the
	// CONNECT's, or the one that sluice will assign should the broker need it. A client that is refused has settings too.
	Identify(c *codec.Connect, clientID string) (environment.Settings, Refusal)
	// Dial asks for a connection to the broker. The answer is Session.Dialled or Session.Refuse.
	Dial(why handshake.Dial)
	// Accepted says that the broker took the client. False refuses it as over its quota.
	Accepted(clientID string) (flow.Shared, bool)
	// Resume follows Accepted. It returns the client as a subscriber if its session is known from an earlier connection, and otherwise nil.
	Resume(now time.Duration, settings backpressure.Settings, start backpressure.Start) *backpressure.Subscriber
	// Subscribe makes a client that is not one yet a subscriber. persists says that the broker will keep its session.
	Subscribe(now time.Duration, settings backpressure.Settings, persists bool) *backpressure.Subscriber
	// Ending says, once, why the connection ends. detail holds no text of the client's.
	Ending(r reason.Reason, detail string)
}

// Refusal is why a client is refused before any dial. The zero value lets it in.
type Refusal struct {
	Reason reason.Reason
	Detail string
}

// ServerState is what all sessions of a server have in common.
type ServerState struct {
	environment.Server
	buffers intake.Buffers

	// watchPhases, which only tests set, is told of every change of phase.
	watchPhases func(from, to phase)
}

// NewServerState returns the state for one server.
func NewServerState(epoch time.Time, memoryLimit int64) *ServerState {
	return &ServerState{Server: environment.NewServer(epoch, memoryLimit)}
}
