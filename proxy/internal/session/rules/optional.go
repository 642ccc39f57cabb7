package rules

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/legacy"
)

// The optional rules look at every message, on some connections only. Each has its condition in Configure, and its code
// in one of the functions below. Those run only for a flow that Configure has marked, and such a flow passes no runs.

// Configure tells the flows whether any optional rule applies. It follows the CONNACK and every reload.
func (r *Rules) Configure() {
	translates := r.legacy != nil || r.env.UsesEnvelope()
	r.flows[client].SetOptionalRules(translates)
	r.flows[broker].SetOptionalRules(translates)
}

// optionalOnReading follows the decoding of a message, whichever way it goes.
func (r *Rules) optionalOnReading(a *flow.Arrival) {
	if r.legacy == nil {
		return
	}
	a.Change() // its receiver speaks another version
	if a.Publish.QoS == 0 {
		a.Publish.Dup = false // [MQTT-3.3.1-2]
	}
}

func (r *Rules) optionalToBroker(now time.Duration, a *flow.Arrival) error {
	brokerCannotCarry := r.legacy != nil && len(a.Publish.Properties) > 0
	if brokerCannotCarry || r.env.UsesEnvelope() {
		return legacy.NewTranslator(r.env, r.legacy).CarryProperties(now, a)
	}
	return nil
}

func (r *Rules) optionalToClient(now time.Duration, a *flow.Arrival) {
	legacy.NewTranslator(r.env, r.legacy).RestoreProperties(now, a)
}
