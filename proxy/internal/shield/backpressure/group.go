package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
)

// All of this file runs under the hub's lock.

// group is what the account of a shared subscription has besides.
type group struct {
	members  []member // those that are connected, the oldest first
	sessions int      // those too that are away
}

type member struct {
	subscriber *Subscriber
	protects   bool // its backpressure block covers this subscription
}

// enterGroup counts one more session in a group, and returns its account. It runs inside changeFilters, as does exitGroup.
func (h *Hub) enterGroup(filter string, settings Settings) *account {
	g := h.groups[filter]
	if g == nil {
		g = h.newAccount(filter, "")
		g.group = new(group)
		g.settings = settings
		g.stance.Store(uint32(isAway | isGroup))
		g.subscriptions = []*subscription{{filter: filter, account: g, Options: Options{QoS: 2}, isGranted: true, isListed: true}}
		h.groups[filter] = g
		h.filters.Insert(topic.WithoutGroup(filter), g.subscriptions[0])
	}
	g.group.sessions++
	return g
}

func (h *Hub) exitGroup(g *account) {
	g.group.sessions--
	if g.group.sessions > 0 {
		return
	}
	delete(h.groups, g.name)
	h.filters.Remove(topic.WithoutGroup(g.name), g.subscriptions[0])
	h.dropAccount(g)
}

// joinGroup makes the connection a member of its subscription's group, or brings its membership up to date.
func (s *Subscriber) joinGroup(sub *subscription) {
	g := sub.account
	if s.partIn(g) == nil {
		s.addPart(g)
	}
	protects := s.block != nil && (len(s.block.Topics) == 0 || sub.isListed)
	g.mu.Lock()
	defer g.mu.Unlock()
	members := &g.group.members
	if i := slices.IndexFunc(*members, func(m member) bool { return m.subscriber == s }); i >= 0 {
		(*members)[i].protects = protects
	} else {
		*members = append(*members, member{subscriber: s, protects: protects})
	}
	g.followMembers()
}

func (s *Subscriber) leaveGroup(now time.Duration, g *account) {
	g.mu.Lock()
	defer g.mu.Unlock()
	pt := s.partIn(g)
	pt.dropShare()
	pt.account = nil
	g.group.members = slices.DeleteFunc(g.group.members, func(m member) bool { return m.subscriber == s })
	if g.activity != nil && len(g.group.members) > 0 {
		g.activity.log.ExcuseAll(now) // the broker may have queued any of them for this member
	}
	g.followMembers()
	g.wakeMembers()
}

// followMembers gives a group the settings of its oldest member that protects it, or else of its oldest. It holds the group's lock.
func (g *account) followMembers() {
	members := g.group.members
	g.hasBlock = false
	if len(members) > 0 {
		leader := members[max(slices.IndexFunc(members, func(m member) bool { return m.protects }), 0)]
		g.settings = leader.subscriber.own().settings
		// A member that a newer connection has taken over from has the settings of that one.
		g.hasBlock = leader.protects && g.settings.Policy.Backpressure != nil
	}
	g.show()
}

func (s *Subscriber) partIn(a *account) *part {
	for i := range s.parts {
		if s.parts[i].account == a {
			return &s.parts[i]
		}
	}
	return nil
}

func (s *Subscriber) addPart(a *account) {
	if free := s.partIn(nil); free != nil {
		free.account = a
		return
	}
	s.parts = append(s.parts, part{account: a})
}
