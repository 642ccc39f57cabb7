// Package environment is what all parts of a session have in common: the two peers, the settings in force, the counters,
// and the server around it. It answers the questions about the settings that several parts ask, such as whether limits are
// only observed and whether sloppy packets are tolerated. It must not know of any part, or of the session's phase.
package environment

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// defaultFlushTimeout bounds a flush that makes no progress, where the upstream sets no ack_timeout.
const defaultFlushTimeout = time.Minute

// Environment is one session's.
type Environment struct {
	Host   Host
	Server *Server
	Settings
	Peers [2]peer.Peer

	reportedDroppedProperties bool
}

// Settings are what the configuration says of one connection.
type Settings struct {
	Policy   *policy.Policy   // nil until the CONNECT
	Upstream *config.Upstream // the same
	Counters *stats.Counters
}

// AccountSettings are those that a subscriber's account goes by.
func (s Settings) AccountSettings() backpressure.Settings {
	return backpressure.Settings{Policy: s.Policy, Counters: s.Counters}
}

// Observing reports whether the policy's limits are only counted, and not enforced.
func (e *Environment) Observing() bool { return e.Policy.Mode == policy.Observe }

// Observe counts a limit that traffic has met in observe mode.
func (e *Environment) Observe(met limit.Limit) { e.Counters.Observed[met].Add(1) }

// EffectiveLimit is the smaller of a peer's limit and the policy's, or in observe mode the peer'e.
func (e *Environment) EffectiveLimit(ofPeer, ofPolicy int) int {
	if e.Observing() {
		return ofPeer
	}
	return min(ofPeer, ofPolicy)
}

// DroppedProperties counts a packet that lost something in translation, and tells the host of the first.
func (e *Environment) DroppedProperties(in codec.Type) {
	e.Counters.PropertiesDropped.Add(1)
	if !e.reportedDroppedProperties {
		e.reportedDroppedProperties = true
		e.Host.DroppedProperties(in)
	}
}

// KeepsRecords reports whether sluice keeps records of the upstream's sessions.
func (e *Environment) KeepsRecords() bool { return e.Upstream.Sessions != config.SessionsBroker }

// UsesEnvelope reports whether properties cross the broker in an envelope.
func (e *Environment) UsesEnvelope() bool { return e.Upstream.Properties == config.PropertiesEnvelope }

// ViolationAnswer is what the policy does about QoS above the cap, for a client of this version.
func (e *Environment) ViolationAnswer(v codec.Version) policy.Violation {
	answer := e.Policy.OnQoSViolation
	switch {
	case answer == policy.ViolationByVersion && v == codec.V5:
		return policy.ViolationDisconnect
	case answer == policy.ViolationByVersion:
		return policy.ViolationDowngrade
	case answer == policy.ViolationReject && v != codec.V5: // 3.x has no negative ack
		return policy.ViolationDisconnect
	}
	return answer
}

// FlushTimeout is how long a broker may take nothing before it is given up.
func (e *Environment) FlushTimeout() time.Duration {
	if e.Upstream.AckTimeout > 0 {
		return e.Upstream.AckTimeout
	}
	return defaultFlushTimeout
}
