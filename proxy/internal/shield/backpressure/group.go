package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
)

// All of this file runs under the hub's lock.

// group is a shared subscription.
type group struct {
	*record
	members  []member // those that are connected, the oldest first
	sessions int      // those too that are away
}

type member struct {
	subscriber *Subscriber
	protects   bool // its backpressure block covers this subscription
}

func (g *group) names() (names []string) {
	for _, m := range g.members {
		names = append(names, m.subscriber.own.Name())
	}
	return names
}

// enterGroup counts one more session in a group, and returns its record. It runs inside changeFilters, as does exitGroup.
func (h *Hub) enterGroup(filter string, settings Settings) *record {
	g := h.groups[filter]
	if g == nil {
		g = &group{record: h.newRecord(filter, true, settings)}
		g.subscriptions = []*subscription{{filter: filter, record: g.record, Options: Options{QoS: 2}, isGranted: true, isListed: true}}
		h.groups[filter] = g
		h.filters.Insert(topic.WithoutGroup(filter), g.subscriptions[0])
	}
	g.sessions++
	return g.record
}

func (h *Hub) exitGroup(filter string) {
	g := h.groups[filter]
	g.sessions--
	if g.sessions > 0 {
		return
	}
	delete(h.groups, filter)
	h.filters.Remove(topic.WithoutGroup(filter), g.subscriptions[0])
	g.subscriptions = nil
	h.dropRecord(g.record)
}

// joinGroup makes the connection a member of its subscription's group, or brings its membership up to date.
func (s *Subscriber) joinGroup(now time.Duration, sub *subscription) {
	g := s.publisher.hub.groups[sub.filter]
	joined := member{subscriber: s, protects: s.block != nil && (len(s.block.Topics) == 0 || sub.isListed)}
	if i := slices.IndexFunc(g.members, func(m member) bool { return m.subscriber == s }); i >= 0 {
		g.members[i] = joined
	} else {
		if len(g.members) == 0 {
			s.publisher.hub.resume(now, g.record)
		}
		g.members = append(g.members, joined)
		if s.groups == nil {
			s.groups = map[string]*group{}
		}
		s.groups[sub.filter] = g
		s.addPart(g.Join(&s.member))
	}
	g.followMembers()
}

func (s *Subscriber) leaveGroup(now time.Duration, g *group) {
	s.partIn(&g.Account).Leave(now, &s.member, true)
	delete(s.groups, g.Name())
	g.members = slices.DeleteFunc(g.members, func(m member) bool { return m.subscriber == s })
	g.followMembers()
}

// followMembers gives a group the settings of its oldest member that protects it, or else of its oldest.
func (g *group) followMembers() {
	if len(g.members) == 0 {
		return
	}
	leader := g.members[max(slices.IndexFunc(g.members, func(m member) bool { return m.protects }), 0)]
	settings := leader.subscriber.own.Settings()
	// A member that a newer connection has taken over from has the settings of that one.
	g.Configure(settings, leader.protects && settings.Policy.Backpressure != nil)
}

func (s *Subscriber) partIn(a *account.Account) *account.Part {
	for i := range s.parts {
		if s.parts[i].Account() == a {
			return &s.parts[i]
		}
	}
	return nil
}

func (s *Subscriber) addPart(part account.Part) {
	if free := s.partIn(nil); free != nil {
		*free = part
		return
	}
	s.parts = append(s.parts, part)
}
