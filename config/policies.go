package config

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/internal/selector"
	"github.com/mqtt-sluice/sluice/policy"
)

const defaultPolicy = "default"

var directions = [2]string{"to_broker", "to_client"}

var policyBlocks = []string{"match", "backpressure", "flapping", directions[0], directions[1]}

func policySettings(p *policy.Policy) []setting {
	return []setting{
		keyword("mode", &p.Mode, "enforce", "observe"),
		flag("deny", &p.Deny),
		integer("receive_maximum", &p.ReceiveMaximum, 1, math.MaxUint16),
		integer("maximum_qos", &p.MaximumQoS, 0, 2),
		keyword("on_overrun", &p.OnOverrun, "hold", "disconnect"),
		keyword("on_qos_violation", &p.OnQoSViolation, "disconnect", "reject", "downgrade"),
		size("max_packet_size", &p.MaxPacketSize, 16, 1<<30),
		duration("max_keep_alive", &p.MaxKeepAlive, 0, math.MaxUint16*time.Second),
		integer("weight", &p.Weight, 1, 1000),
		flag("strict", &p.Strict),
		integer("topic_aliases", &p.TopicAliases, 0, math.MaxUint16),
		text("quota", &p.Quota),
	}
}

func directionSettings(p *policy.Policy, name string) (*policy.Direction, []setting) {
	d := &p.ToBroker
	var own []setting // the settings that only this direction has
	if name == "to_client" {
		d = &p.ToClient
		own = []setting{duration("ack_timeout", &d.AckTimeout, 0, maxDuration)}
	}
	return d, slices.Concat([]setting{
		integer("window", &d.Window, 1, math.MaxUint16),
		size("buffer", &d.Buffer, 1, 1<<30),
		keyword("qos0", &d.QoS0, "pause", "pass", "drop"),
		keyword("retransmissions", &d.Retransmissions, "strip", "pass"),
	}, rateSettings(&d.Rates), own)
}

// policies decodes the default policy first, wherever it stands, because the others inherit from it.
func (l *loader) policies(c *Config, top section) {
	c.origins = map[string]map[string]string{defaultPolicy: {}}
	blocks := top.blocks["policy"]
	if i := slices.IndexFunc(blocks, func(b *hcl.Block) bool { return b.Labels[0] == defaultPolicy }); i >= 0 {
		s := l.policy(c, c.Policies.Default, blocks[i], top)
		for _, b := range s.blocks["match"] {
			l.fail(&b.DefRange, "A match in the default policy", "It is for the clients that no other policy matches. Give this one another name.")
		}
		blocks = slices.Delete(blocks, i, i+1)
	}
	for _, b := range blocks {
		p := *c.Policies.Default
		p.Name = b.Labels[0]
		s := l.policy(c, &p, b, top)
		if p.Deny && !s.has("deny") {
			l.warn(&b.DefRange, fmt.Sprintf("Policy %q inherits deny = true", p.Name), "Its clients are refused. Set deny = false to let them in.")
		}
		why := l.match(c, &p.Match, s.blocks["match"])
		if why != "" {
			l.warn(&b.DefRange, fmt.Sprintf("Policy %q can never match", p.Name), "%s", why)
		} else {
			c.Policies.Matched = append(c.Policies.Matched, &p)
		}
	}
}

// policy decodes a block over what p has inherited.
func (l *loader) policy(c *Config, p *policy.Policy, b *hcl.Block, top section) section {
	origins := maps.Clone(c.origins[defaultPolicy])
	c.origins[p.Name] = origins
	recordOrigins := func(prefix string, s section) {
		for name, a := range s.given {
			origins[prefix+name] = fmt.Sprintf("policy %q, %s", p.Name, place(&a.Range))
		}
	}
	s := l.decode(b, policySettings(p), policyBlocks...)
	recordOrigins("", s)
	if s.has("quota") && p.Quota != "" {
		l.checkReference(s.where("quota"), "quota", p.Quota, top.blocks["quota"])
	}
	for _, name := range directions {
		for _, b := range s.blocks[name] {
			d, settings := directionSettings(p, name)
			inner := l.decode(b, settings)
			mayInheritUnseenRate := l.incomplete && p.Name != defaultPolicy
			if !mayInheritUnseenRate {
				l.checkRates(inner, &d.Rates)
			}
			recordOrigins(name+".", inner)
		}
	}
	// These blocks turn their feature on by being there.
	recordFeature := func(b *hcl.Block, inner section) {
		origins[b.Type+".enabled"] = fmt.Sprintf("policy %q, %s", p.Name, place(&b.DefRange))
		recordOrigins(b.Type+".", inner)
	}
	for _, b := range s.blocks["backpressure"] {
		recordFeature(b, l.backpressure(b, p, c.Cluster != nil))
	}
	for _, b := range s.blocks["flapping"] {
		recordFeature(b, l.flapping(b, p))
	}
	return s
}

func matchSettings(m *policy.Match) []setting {
	return []setting{
		listOf("client_id", &m.ClientID, verbatim), listOf("username", &m.Username, verbatim),
		listOf("listener", &m.Listener, trimmed), listOf("source", &m.Source, network), listOf("cert", &m.Cert, verbatim),
	}
}

// match decodes a policy's match block, and says why it can never select a client, if that is so.
func (l *loader) match(c *Config, m *policy.Match, blocks hcl.Blocks) (why string) {
	if len(blocks) == 0 {
		return "It has no match block. An empty one matches every client."
	}
	before := len(l.found)
	s := l.decode(blocks[0], matchSettings(m))
	if l.foundSince(before) {
		return "" // the error says enough
	}
	lists := map[string]int{
		"client_id": len(m.ClientID), "username": len(m.Username), "listener": len(m.Listener), "source": len(m.Source), "cert": len(m.Cert),
	}
	for _, name := range slices.Sorted(maps.Keys(s.given)) {
		if lists[name] == 0 {
			return "Its " + name + " list is empty."
		}
	}
	var names []string
	var reachable bool // some listener fits the match
	var verified bool  // and one of those verifies client certificates
	for _, listener := range c.Listeners {
		names = append(names, listener.Name)
		if !covers(m.Listener, []string{listener.Name}) {
			continue
		}
		reachable = true
		if listener.TLS != nil && listener.TLS.ClientCAFile != "" {
			verified = true
		}
	}
	switch {
	case l.incomplete: // there may be more listeners
	case !reachable && len(m.Listener) > 0:
		return "No listener has such a name. " + choices(m.Listener[0], names)
	case !verified && len(m.Cert) > 0:
		return "It asks for a certificate, and no listener of its has a client_ca_file."
	}
	for _, earlier := range c.Policies.Matched {
		if shadows(&earlier.Match, m) {
			return fmt.Sprintf("Policy %q comes first and matches all of its clients. Put this one before it.", earlier.Name)
		}
	}
	return ""
}

// shadows reports whether every client that later selects is selected by earlier.
func shadows(earlier, later *policy.Match) bool {
	names := covers(earlier.ClientID, later.ClientID) &&
		covers(earlier.Username, later.Username) &&
		covers(earlier.Listener, later.Listener)
	return names && coversCerts(earlier.Cert, later.Cert) && coversNetworks(earlier.Source, later.Source)
}

// coversCerts is covers for certificate names. There "*" is narrower than an empty list,
// because it does not match a client without a certificate.
func coversCerts(globs, others []string) bool {
	if len(globs) == 0 {
		return true
	}
	return len(others) > 0 && covers(globs, others)
}

// coversNetworks reports whether each of others lies within one of networks. An empty list stands for every address.
func coversNetworks(networks, others []netip.Prefix) bool {
	if len(networks) == 0 {
		return true
	}
	for _, other := range others {
		contains := func(n netip.Prefix) bool { return n.Bits() <= other.Bits() && n.Contains(other.Addr()) }
		if !slices.ContainsFunc(networks, contains) {
			return false
		}
	}
	return len(others) > 0
}

// covers reports whether globs match every name that others match. An empty list matches every name.
// It tries each of others as if it were a name: only a * can match the * in it, so a glob that matches is at least as wide.
func covers(globs, others []string) bool {
	if len(others) == 0 {
		others = []string{"*"}
	}
	for _, other := range others {
		if !selector.AnyGlob(globs, other) {
			return false
		}
	}
	return true
}

// Value is one setting of a policy, as it applies.
type Value struct {
	Name   string // such as to_broker.window
	Value  string
	Origin string // the policy, file and line that gave it, or "built in"
}

// Explain lists every setting of one of the configuration's policies.
func (c *Config) Explain(p *policy.Policy) (values []Value) {
	add := func(prefix string, settings []setting) {
		for _, s := range settings {
			name := prefix + s.name
			origin := cmp.Or(c.origins[p.Name][name], "built in")
			values = append(values, Value{Name: name, Value: explainValue(name, s), Origin: origin})
		}
	}
	add("", policySettings(p))
	for _, name := range directions {
		_, settings := directionSettings(p, name)
		add(name+".", settings)
	}
	add("backpressure.", explainBackpressure(p))
	add("flapping.", explainFlapping(p))
	return values
}

// explainValue shows a setting's value, or what it means if it is zero or empty.
func explainValue(fullName string, s setting) string {
	value := s.show()
	isZero := slices.Contains([]string{"", "0", "0B", "0s"}, value)
	switch {
	case !isZero, s.name == "maximum_qos", s.name == "topic_aliases": // for these, 0 is a limit like any other
		return value
	case fullName == "receive_maximum":
		return fmt.Sprintf("the broker's, up to %d, or %d", policy.LargestReceiveMaximum, policy.DefaultReceiveMaximum)
	case fullName == "to_broker.window":
		return fmt.Sprintf("%d, and grows for QoS 1", policy.FirstBrokerWindow)
	case fullName == "to_client.window":
		return fmt.Sprintf("its Receive Maximum, or %d", policy.DefaultClientWindow)
	case s.name == "topics":
		return "what it subscribes to"
	case s.name == "on_qos_violation":
		return "disconnect (MQTT 5), downgrade (3.x)"
	}
	return "none"
}
