package backpressure

import (
	"maps"
	"slices"
	"strings"

	"github.com/mqtt-sluice/sluice/internal/topic"
)

const (
	// maxFilterMemory bounds what one subscriber's filters may cost.
	maxFilterMemory = 4 << 20
	// levelCost is about what one level of a filter takes in the hub's tree and the subscriber's own.
	levelCost = 512
)

func filterCost(filter string) int { return 3*len(filter) + (strings.Count(filter, "/")+1)*levelCost }

// Subscribed follows a filter that the broker has granted.
func (s *Subscriber) Subscribed(filter string) {
	if _, known := s.granted[filter]; known {
		return
	}
	if s.filterMemory+filterCost(filter) > maxFilterMemory {
		s.client.Report(TooManyFilters, s.client.ID)
		return
	}
	s.granted[filter] = struct{}{}
	s.filterMemory += filterCost(filter)
	if s.followsSubscriptions() {
		s.hub.mu.Lock()
		defer s.hub.mu.Unlock()
		s.protect(filter)
	}
}

// Unsubscribed follows an UNSUBSCRIBE.
func (s *Subscriber) Unsubscribed(filter string) {
	if _, known := s.granted[filter]; !known {
		return
	}
	delete(s.granted, filter)
	s.filterMemory -= filterCost(filter)
	if s.followsSubscriptions() {
		s.hub.mu.Lock()
		defer s.hub.mu.Unlock()
		s.unprotect(filter)
	}
}

func (s *Subscriber) followsSubscriptions() bool {
	return len(s.settings.Policy.Backpressure.Topics) == 0
}

// Configure sets the subscriber's policy, which has a backpressure block. It is the first call, and follows each reload.
func (s *Subscriber) Configure(settings Settings) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	s.settings = settings
	wanted := s.granted
	if !s.followsSubscriptions() {
		wanted = map[string]struct{}{}
		for _, filter := range settings.Policy.Backpressure.Topics {
			wanted[filter] = struct{}{}
		}
	}
	s.protectOnly(wanted)
	for _, m := range s.memberships {
		if m != nil {
			m.lag.applyLimit()
		}
	}
}

// Close frees the subscriber's publishers. It is the last call.
func (s *Subscriber) Close() {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	s.protectOnly(nil)
}

// The rest of this file runs under the hub's lock.

func (s *Subscriber) protectOnly(wanted map[string]struct{}) {
	for _, filter := range slices.Sorted(maps.Keys(wanted)) {
		if s.protected[filter] == nil {
			s.protect(filter)
		}
	}
	for _, filter := range slices.Sorted(maps.Keys(s.protected)) {
		if _, keep := wanted[filter]; !keep {
			s.unprotect(filter)
		}
	}
}

// protect enters a filter. All plain filters have one lag between them, and each shared subscription has its group's.
func (s *Subscriber) protect(filter string) {
	var m *membership
	if topic.IsShared(filter) {
		m = s.join(s.hub.lagOf(filter))
	} else {
		if s.own == nil {
			s.own = s.join(s.hub.lagOf(""))
		}
		m = s.own
		s.hub.insert(filter, m.lag)
	}
	m.filters++
	s.protected[filter] = m
	s.tree.Insert(topic.WithoutGroup(filter), m)
}

func (s *Subscriber) unprotect(filter string) {
	m := s.protected[filter]
	delete(s.protected, filter)
	s.tree.Remove(topic.WithoutGroup(filter), m)
	if m == s.own {
		s.hub.remove(filter, m.lag)
	}
	m.filters--
	if m.filters == 0 {
		s.leave(m)
	}
}

func (s *Subscriber) join(l *lag) *membership {
	free := slices.Index(s.memberships, nil)
	if free < 0 {
		free = len(s.memberships)
		s.memberships = append(s.memberships, nil)
	}
	m := &membership{subscriber: s, lag: l, token: Token(free + 1)}
	s.memberships[free] = m
	l.members = append(l.members, m)
	l.applyLimit()
	return m
}

func (s *Subscriber) leave(m *membership) {
	if m == s.own {
		s.own = nil
	}
	s.memberships[m.token-1] = nil
	l := m.lag
	l.members = slices.DeleteFunc(l.members, func(other *membership) bool { return other == m })
	if len(l.members) == 0 {
		s.hub.drop(l)
		return
	}
	l.finish(m.unfinished.Plus(m.finished)) // the rest of the group will never see those
	l.resetIdleness()
	l.applyLimit()
}
