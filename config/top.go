package config

import (
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/internal/redisurl"
	"github.com/mqtt-sluice/sluice/policy"
)

const (
	maxBytes = 1 << 40
	maxCount = 1_000_000_000
)

var topBlocks = []string{"log", "admin", "cluster", "listener NAME", "upstream NAME", "quota NAME", "policy NAME"}

func defaults() *Config {
	p := policy.Default()
	return &Config{
		MemoryLimit: fitMemory(256 << 20), DrainTimeout: 25 * time.Second, DrainPerSecond: 500, WillsOnDrain: true,
		Log: Log{Level: "info", Format: "text"}, Policies: policy.Set{Default: &p},
	}
}

func (l *loader) config(body hcl.Body) *Config {
	c := defaults()
	top := l.decode(&hcl.Block{Body: body}, []setting{
		size("memory_limit", &c.MemoryLimit, 64<<10, maxBytes),
		duration("drain_timeout", &c.DrainTimeout, 0, maxDuration),
		perSecond("drain_per_second", &c.DrainPerSecond),
		flag("wills_on_drain", &c.WillsOnDrain),
	}, topBlocks...)
	if fitted := fitMemory(c.MemoryLimit); fitted < c.MemoryLimit {
		l.warn(top.where("memory_limit"), "memory_limit is lowered", "It is at most half of the container's limit, so %s applies.", showSize(fitted))
		c.MemoryLimit = fitted
	}
	for _, b := range top.blocks["log"] {
		l.decode(b, []setting{
			keyword("level", &c.Log.Level, "trace", "debug", "info", "warn", "error"), keyword("format", &c.Log.Format, "text", "json"),
		})
	}
	for _, b := range top.blocks["cluster"] {
		c.Cluster = l.cluster(b)
	}
	for _, b := range top.blocks["upstream"] {
		c.Upstreams = append(c.Upstreams, l.upstream(b, c.Cluster != nil))
	}
	for _, b := range top.blocks["quota"] {
		c.Quotas = append(c.Quotas, l.quota(b))
	}
	l.ports(c, top)
	l.policies(c, top)
	if l.incomplete {
		// The cluster block, a listener and an upstream may all be in the file that could not be parsed.
		l.found = slices.DeleteFunc(l.found, func(d *hcl.Diagnostic) bool { return d.Summary == "Shared sessions without a cluster" })
		return c
	}
	if len(c.Upstreams) == 0 {
		l.fail(nil, "No upstream", `Name the broker: upstream "legacy" { addresses = ["HOST:1883"] }.`)
	}
	if len(c.Listeners) == 0 {
		l.fail(nil, "No listener", `Say where clients connect: listener "mqtt" { address = ":1883" }.`)
	}
	return c
}

func (l *loader) cluster(b *hcl.Block) *Cluster {
	before := len(l.found)
	c := &Cluster{Prefix: "sluice"}
	s := l.decode(b, []setting{text("redis", &c.Redis), parsed("prefix", &c.Prefix, nonEmpty), l.file(b, "ca_file", &c.CAFile)})
	if _, err := redisurl.Parse(c.Redis, c.CAFile); err != nil && !l.foundSince(before) {
		l.fail(s.where("redis"), "Invalid or missing redis URL", "%v.", err)
	}
	return c
}

func rateSettings(r *policy.Rates) []setting {
	return []setting{
		perSecond("messages_per_second", &r.MessagesPerSecond),
		integer("burst", &r.Burst, 1, maxCount),
		size("bytes_per_second", &r.BytesPerSecond, 0, maxBytes),
	}
}

// needsRate refuses a setting that would do nothing without a rate.
func (l *loader) needsRate(s section, name, rateName string, rate float64) {
	if s.has(name) && rate == 0 && !s.has(rateName) {
		l.fail(s.where(name), name+" without "+rateName, "It qualifies that rate, so set both or neither.")
	}
}

// warnIfDisabled is for a block with enabled = false, whose other settings then do nothing.
func (l *loader) warnIfDisabled(s section) {
	for _, name := range slices.Sorted(maps.Keys(s.given)) {
		if name != "enabled" {
			l.warn(s.where(name), name+" has no effect", "Its block has enabled = false.")
		}
	}
}

func (l *loader) checkRates(s section, r *policy.Rates) {
	l.needsRate(s, "burst", "messages_per_second", r.MessagesPerSecond)
	if r.MessagesPerSecond == 0 {
		r.Burst = 0 // a policy that turns an inherited rate off loses the inherited burst too
	}
}

func (l *loader) quota(b *hcl.Block) Quota {
	before := len(l.found)
	q := Quota{Name: b.Labels[0]}
	s := l.decode(b, append(rateSettings(&q.Rates),
		keyword("key", &q.Key, "username", "source", "cert", "policy"), integer("max_connections", &q.MaxConnections, 0, maxCount)))
	l.checkRates(s, &q.Rates)
	if !l.foundSince(before) {
		l.warnIfZero(s, "max_connections", float64(q.MaxConnections))
		l.warnIfZero(s, "messages_per_second", q.Rates.MessagesPerSecond)
		l.warnIfZero(s, "bytes_per_second", float64(q.Rates.BytesPerSecond))
	}
	if !s.has("key") {
		l.fail(s.at, "Missing key", `Say who shares it: key = "username", "source", "cert" or "policy".`)
	}
	return q
}

// warnIfZero is for a quota's limit. A quota inherits nothing that a 0 could lift, so one that is written may be meant as a ban.
func (l *loader) warnIfZero(s section, name string, value float64) {
	if s.has(name) && value == 0 {
		l.warn(s.where(name), name+" = 0 is no limit", "To refuse clients, set deny = true in their policy. For no limit, leave this setting out.")
	}
}
