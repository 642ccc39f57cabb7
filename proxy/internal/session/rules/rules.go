// Package rules decides what becomes of each PUBLISH and SUBSCRIBE: whether it is valid, and whether it is passed on, changed,
// skipped or refused. It must not know the session's phase, or when a message is sent, which is up to its flow.
//
// A new rule about a PUBLISH goes in optional.go if it can touch a QoS 0 message without properties, because such
// messages are not shown to the rules at all unless an optional rule applies. Any other goes in publish.go.
package rules

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
)

const (
	client = turn.Client
	broker = turn.Broker
)

// Rules are one connection's.
type Rules struct {
	env     *environment.Environment
	flows   *[2]flow.Flow          // by receiving side
	legacy  *legacy.Client         // for an MQTT 5 client on a 3.x broker
	aliases *bridge.InboundAliases // nil until the client uses one
	terms   Terms
}

// Terms are the limits that the client was held to at its CONNACK. No reload changes them.
type Terms struct {
	ReceiveMaximum uint16 // the broker's, capped by the policy
	AliasMaximum   uint16 // how many Topic Aliases it may set
	MaximumQoS     byte
}

// New returns the rules for a client that the broker has accepted. legacyClient may be nil.
func New(env *environment.Environment, flows *[2]flow.Flow, legacyClient *legacy.Client, terms Terms) Rules {
	return Rules{env: env, flows: flows, legacy: legacyClient, terms: terms}
}

// Memory is what the client's filters and the Topic Aliases that it has set cost.
func (r *Rules) Memory() int {
	if r.aliases == nil {
		return r.legacy.Memory()
	}
	return r.legacy.Memory() + r.aliases.Size()
}
