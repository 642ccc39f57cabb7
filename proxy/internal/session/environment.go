package session

import (
	"hash/maphash"
	"math/bits"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// environment is what all parts of a session have in common: the world outside, and the settings in force.
type environment struct {
	host     Host
	server   *ServerState
	counters *stats.Counters
	policy   *policy.Policy   // nil until the CONNECT
	upstream *config.Upstream // the same

	tracer Tracer // nil while nobody watches

	reportedDroppedProperties bool
}

func (e *environment) observing() bool { return e.policy.Mode == policy.Observe }

// observe counts a limit that traffic has met in observe mode.
func (e *environment) observe(met limit.Limit) { e.counters.Observed[met].Add(1) }

// effectiveLimit is the smaller of a peer's limit and the policy's, or in observe mode the peer's.
func (e *environment) effectiveLimit(ofPeer, ofPolicy int) int {
	if e.observing() {
		return ofPeer
	}
	return min(ofPeer, ofPolicy)
}

// droppedProperties counts a packet that lost something in translation, and tells the host of the first.
func (e *environment) droppedProperties(in codec.Type) {
	e.counters.PropertiesDropped.Add(1)
	if !e.reportedDroppedProperties {
		e.reportedDroppedProperties = true
		e.host.DroppedProperties(in)
	}
}

func (e *environment) keepsRecords() bool { return e.upstream.Sessions != config.SessionsBroker }

func (e *environment) usesEnvelope() bool { return e.upstream.Properties == config.PropertiesEnvelope }

// violationAnswer is what the policy does about QoS above the cap, for a client of this version.
func (e *environment) violationAnswer(v codec.Version) policy.Violation {
	answer := e.policy.OnQoSViolation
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

// fingerprint is keyed, so that no sender can make two messages look alike.
func (e *environment) fingerprint(topic, payload []byte) uint64 {
	return e.topicHash(topic) + maphash.Bytes(e.server.seed, payload)
}

func (e *environment) topicHash(topic []byte) uint64 {
	return bits.RotateLeft64(maphash.Bytes(e.server.seed, topic), 21)
}

// wall turns a turn's time into the time of day.
func (e *environment) wall(now time.Duration) time.Time { return e.server.Epoch.Add(now) }

func seconds[N uint16 | uint32](n N) time.Duration { return time.Duration(n) * time.Second }
