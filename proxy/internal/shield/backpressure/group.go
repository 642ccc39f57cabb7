package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
)

// All of this file runs under the hub's lock.

// group is what the record of a shared subscription has besides.
type group struct {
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
	r := h.groups[filter]
	if r == nil {
		r = h.newRecord(filter, true, settings)
		r.group = new(group)
		r.subscriptions = []*subscription{{filter: filter, record: r, Options: Options{QoS: 2}, isGranted: true, isListed: true}}
		h.groups[filter] = r
		h.filters.Insert(topic.WithoutGroup(filter), r.subscriptions[0])
	}
	r.group.sessions++
	return r
}

func (h *Hub) exitGroup(r *record) {
	r.group.sessions--
	if r.group.sessions > 0 {
		return
	}
	delete(h.groups, r.Name())
	h.filters.Remove(topic.WithoutGroup(r.Name()), r.subscriptions[0])
	r.subscriptions = nil
	h.dropRecord(r)
}

// joinGroup makes the connection a member of its subscription's group, or brings its membership up to date.
func (s *Subscriber) joinGroup(sub *subscription) {
	r := sub.record
	joined := member{subscriber: s, protects: s.block != nil && (len(s.block.Topics) == 0 || sub.isListed)}
	if i := slices.IndexFunc(r.group.members, func(m member) bool { return m.subscriber == s }); i >= 0 {
		r.group.members[i] = joined
	} else {
		r.group.members = append(r.group.members, joined)
		s.groups = append(s.groups, r)
		s.addPart(r.Join(&s.member))
	}
	r.followMembers()
}

func (s *Subscriber) leaveGroup(now time.Duration, r *record) {
	s.partIn(&r.Account).Leave(now, &s.member, true)
	s.groups = slices.DeleteFunc(s.groups, func(other *record) bool { return other == r })
	r.group.members = slices.DeleteFunc(r.group.members, func(m member) bool { return m.subscriber == s })
	r.followMembers()
}

// followMembers gives a group the settings of its oldest member that protects it, or else of its oldest.
func (r *record) followMembers() {
	members := r.group.members
	if len(members) == 0 {
		return
	}
	leader := members[max(slices.IndexFunc(members, func(m member) bool { return m.protects }), 0)]
	settings := leader.subscriber.own.Settings()
	// A member that a newer connection has taken over from has the settings of that one.
	r.Configure(settings, leader.protects && settings.Policy.Backpressure != nil)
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
