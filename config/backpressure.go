package config

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"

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
	if !enabled {
		return []setting{flag("enabled", &enabled)}
	}
	return backpressureSettings(p.Backpressure, &enabled)
}

// topicFilter checks a filter by the rules of MQTT. One that breaks them would match nothing, and so protect nothing.
func topicFilter(s string) (string, error) {
	if s == "" || strings.ContainsRune(s, 0) || !utf8.ValidString(s) {
		return "", fmt.Errorf("%q is not a topic filter: write one such as \"site/#\"", s)
	}
	levels := strings.Split(s, "/")
	if levels[0] == "$share" && (len(levels) < 3 || levels[1] == "") {
		return "", fmt.Errorf("%q lacks a part: a shared subscription is \"$share/GROUP/FILTER\"", s)
	}
	for i, level := range levels {
		switch {
		case level == "*":
			return "", fmt.Errorf("%q has a *, which MQTT takes literally: write + for one level, or # for all below", s)
		case level == "#" && i < len(levels)-1:
			return "", fmt.Errorf("%q has a # before its end: write + for one level", s)
		case len(level) > 1 && strings.ContainsAny(level, "+#"):
			return "", fmt.Errorf("%q has a wildcard that is not a whole level: write \"site/+/power\" or \"site/#\", and several filters as a list", s)
		}
	}
	return s, nil
}
