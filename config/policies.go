package config

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/policy"
)

const defaultPolicy = "default"

var directions = [2]string{"to_broker", "to_client"}

func policySettings(p *policy.Policy) []setting {
	return []setting{
		keyword("mode", &p.Mode, "enforce", "observe"),
		integer("receive_maximum", &p.ReceiveMaximum, 1, math.MaxUint16),
		integer("maximum_qos", &p.MaximumQoS, 0, 2),
		keyword("on_overrun", &p.OnOverrun, "hold", "disconnect"),
		keyword("on_qos_violation", &p.OnQoSViolation, "disconnect", "reject", "downgrade"),
		size("max_packet_size", &p.MaxPacketSize, 16, 1<<30),
		duration("max_keep_alive", &p.MaxKeepAlive, 0, math.MaxUint16*time.Second),
		integer("weight", &p.Weight, 1, 1000),
		text("quota", &p.Quota),
	}
}

func directionSettings(p *policy.Policy, name string) (*policy.Direction, []setting) {
	d, own := &p.ToBroker, []setting(nil)
	if name == "to_client" {
		d = &p.ToClient
		own = []setting{duration("ack_timeout", &d.AckTimeout, 0, longest)}
	}
	return d, slices.Concat([]setting{
		integer("window", &d.Window, 1, math.MaxUint16),
		size("buffer", &d.Buffer, 1, 1<<30),
		keyword("qos0", &d.QoS0, "pause", "pass", "drop"),
		keyword("retransmissions", &d.Retransmissions, "strip", "pass"),
	}, rateSettings(&d.Rates), own)
}

func (l *loader) policies(c *Config, top section) {
	c.origins = map[string]map[string]string{defaultPolicy: {}}
	blocks := top.blocks["policy"]
	if i := slices.IndexFunc(blocks, func(b *hcl.Block) bool { return b.Labels[0] == defaultPolicy }); i >= 0 {
		for _, b := range l.policy(c, c.Policies.Default, blocks[i], top).blocks["match"] {
			l.fail(&b.DefRange, "A match in the default policy", "It is for the clients that no other policy matches. Give this one another name.")
		}
		blocks = slices.Delete(blocks, i, i+1)
	}
	for _, b := range blocks {
		p := *c.Policies.Default
		p.Name = b.Labels[0]
		if why := l.match(c, &p.Match, l.policy(c, &p, b, top).blocks["match"]); why != "" {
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
	note := func(prefix string, s section) {
		for name, a := range s.given {
			origins[prefix+name] = fmt.Sprintf("policy %q, %s", p.Name, place(&a.Range))
		}
	}
	s := l.decode(b, policySettings(p), "match", directions[0], directions[1])
	if note("", s); s.has("quota") && p.Quota != "" {
		l.refers(s.where("quota"), "quota", p.Quota, top.blocks["quota"])
	}
	for _, name := range directions {
		for _, b := range s.blocks[name] {
			d, settings := directionSettings(p, name)
			inner := l.decode(b, settings)
			l.checkRates(inner, &d.Rates)
			note(name+".", inner)
		}
	}
	return s
}

// match decodes a policy's match block, and says why it can never select a client, if that is so.
func (l *loader) match(c *Config, m *policy.Match, blocks hcl.Blocks) (why string) {
	if len(blocks) == 0 {
		return "It has no match block. An empty one matches every client."
	}
	before := len(l.found)
	s := l.decode(blocks[0], []setting{
		listOf("client_id", &m.ClientID, verbatim), listOf("username", &m.Username, verbatim),
		listOf("listener", &m.Listener, trimmed), listOf("source", &m.Source, network), listOf("cert", &m.Cert, verbatim),
	})
	if len(l.found) > before {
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
	reachable, verified := false, false
	for _, listener := range c.Listeners {
		if names = append(names, listener.Name); covers(m.Listener, []string{listener.Name}) {
			reachable, verified = true, verified || listener.TLS != nil && listener.TLS.ClientCAFile != ""
		}
	}
	switch {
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
	outside := func(p netip.Prefix) bool {
		return !slices.ContainsFunc(earlier.Source, func(e netip.Prefix) bool { return e.Bits() <= p.Bits() && e.Contains(p.Addr()) })
	}
	return covers(earlier.ClientID, later.ClientID) && covers(earlier.Username, later.Username) &&
		covers(earlier.Listener, later.Listener) &&
		(len(earlier.Cert) == 0 || len(later.Cert) > 0 && covers(earlier.Cert, later.Cert)) &&
		(len(earlier.Source) == 0 || len(later.Source) > 0 && !slices.ContainsFunc(later.Source, outside))
}

// covers reports whether globs match all that others do. Taken as a name, a glob is matched only by one at least as wide.
func covers(globs, others []string) bool {
	if len(others) == 0 {
		others = []string{"*"}
	}
	return !slices.ContainsFunc(others, func(name string) bool { return !policy.Match{ClientID: globs}.Fits(policy.Client{ID: name}) })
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
			v := Value{prefix + s.name, s.show(), c.origins[p.Name][prefix+s.name]}
			if v.Origin == "" {
				v.Origin = "built in"
			}
			switch unset := v.Value == "" || v.Value == "0" || v.Value == "0B" || v.Value == "0s"; {
			case !unset || strings.HasSuffix(s.name, "qos"):
			case s.name == "on_qos_violation":
				v.Value = "disconnect (MQTT 5), downgrade (3.x)"
			default:
				v.Value = "none"
			}
			values = append(values, v)
		}
	}
	add("", policySettings(p))
	for _, name := range directions {
		_, settings := directionSettings(p, name)
		add(name+".", settings)
	}
	return values
}
