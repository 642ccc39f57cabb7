package config

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"

	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/policy"
)

func backpressureSettings(b *policy.Backpressure, enabled *bool) []setting {
	topics := listOf("topics", &b.Topics, topicFilter)
	topics.show = func() string { return strings.Join(b.Topics, ", ") }
	return []setting{
		flag("enabled", enabled),
		integer("messages", &b.Messages, 1, maxCount),
		size("bytes", &b.Bytes, 1, maxBytes),
		duration("give_up_after", &b.GiveUpAfter, 100*time.Millisecond, maxDuration),
		topics,
	}
}

// backpressure decodes a policy's backpressure block over what the policy has inherited.
func (l *loader) backpressure(block *hcl.Block, p *policy.Policy, clustered bool) section {
	b := policy.DefaultBackpressure()
	if p.Backpressure != nil {
		b = *p.Backpressure
	}
	inheritedTopics := b.Topics
	b.Topics = nil // a list replaces the inherited one, and does not add to it
	enabled := true
	s := l.decode(block, backpressureSettings(&b, &enabled))
	if !s.has("topics") {
		b.Topics = inheritedTopics
	}
	p.NoBackpressure = !enabled
	if !enabled {
		p.Backpressure = nil
		l.warnIfDisabled(s)
		return s
	}
	p.Backpressure = &b
	if clustered {
		l.warn(&block.DefRange, "Backpressure is not shared between replicas",
			"A replica counts and holds only the publishers that are connected to it, for the subscribers that are connected to it.")
	}
	return s
}

func explainBackpressure(p *policy.Policy) []setting {
	enabled := p.Backpressure != nil
	switch {
	case enabled:
		return backpressureSettings(p.Backpressure, &enabled)
	case p.NoBackpressure:
		return []setting{flag("enabled", &enabled)}
	}
	return []setting{{name: "enabled", show: func() string { return "as the upstream's auto_backpressure" }}}
}

func topicFilter(s string) (string, error) { return s, topic.CheckFilter(s) }

// autoBackpressure decodes an upstream's auto_backpressure block over the defaults.
func (l *loader) autoBackpressure(block *hcl.Block, u *Upstream) {
	enabled := true
	s := l.decode(block, []setting{
		flag("enabled", &enabled),
		parsed("min_rate", &u.AutoBackpressure.MinRate, minRate),
		duration("patience", &u.AutoBackpressure.Patience, time.Millisecond, maxDuration),
	})
	if !enabled {
		u.AutoBackpressure = nil
		l.warnIfDisabled(s)
	}
}

// minRate refuses zero, with which a subscriber that barely moves would set the pace for all.
func minRate(s string) (float64, error) {
	n, err := parsePerSecond(s)
	switch {
	case err != nil:
		return 0, fmt.Errorf("%q is not a number from 0.001 to 1000000000: write the messages a second as min_rate = 1000", s)
	case n == 0:
		return 0, errors.New("it must be above 0: to wait for a subscriber of any speed, give its policy backpressure {}")
	}
	return n, nil
}
