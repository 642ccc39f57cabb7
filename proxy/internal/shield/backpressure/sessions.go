package backpressure

import (
	"container/list"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
)

// lossMemory is how long a client that has missed messages is still shown after its session has ended.
const lossMemory = time.Hour

// Client is the connection behind a subscriber.
type Client struct {
	ID, Username string
	Reporter     Reporter
}

// Start is how a connection's session begins at the broker.
type Start uint8

// The ways to begin.
const (
	Clean   Start = iota // the client asked for a new session
	Resumed              // the broker has kept its session
	Lost                 // it asked to resume, and the broker has none
)

// absence is what an account has while its client is away.
type absence struct {
	element   *list.Element
	expiresAt time.Duration
	cost      int64
	// What was sent meanwhile, if there was no memory for an activity. The account's lock guards these.
	messages    int64
	first, last time.Duration
}

func (ab *absence) count(now time.Duration) {
	if ab.messages == 0 {
		ab.first = now
	}
	ab.last = now
	ab.messages++
}

// Resume follows the broker's acceptance of a client. It returns a subscriber if the hub knows of its session, and otherwise nil.
func (p *Publisher) Resume(now time.Duration, c Client, settings Settings, start Start) *Subscriber {
	h := p.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.sessions[c.ID]
	if a == nil {
		return nil
	}
	if a.holder != nil && a.username != c.Username { // it may belong to another tenant of the broker's, and stay connected
		delete(h.sessions, c.ID)
		return nil
	}
	h.endAbsence(a)
	if start != Resumed {
		h.forgetFilters(a)
	}
	a.mu.Lock()
	h.resumeActivity(now, a, start)
	a.mu.Unlock()
	return p.hold(now, a, c, settings)
}

// resumeActivity keeps what a session was owed. If the broker has lost the session, that is then found to be missed like anything else.
func (h *Hub) resumeActivity(now time.Duration, a *account, start Start) {
	if start == Clean {
		h.endActivity(a)
		return
	}
	if ab := a.absence; ab != nil && ab.messages > 0 {
		h.beginActivity(now, a).log.AddUnlogged(ab.first, ab.last, ab.messages)
	}
	act := a.activity
	if act == nil {
		return
	}
	if a.holder != nil { // its earlier connection has not noticed yet that it is over
		act.log.Left(now, act.dropShares())
	}
	if h.clustered { // it may have fetched them through another replica meanwhile
		act.log.ExcuseAll(now)
	}
	act.probe.begin(now)
	act.patience = patience{progressAt: now}
	a.beginPace(now)
}

// Subscribe makes the connection a subscriber, which has no filter yet. persists says that the broker will keep its session.
func (p *Publisher) Subscribe(now time.Duration, c Client, settings Settings, persists bool) *Subscriber {
	h := p.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	a := h.newAccount(c.ID, c.Username)
	if persists && h.sessions[c.ID] == nil {
		h.sessions[c.ID] = a
	}
	return p.hold(now, a, c, settings)
}

// hold gives an account to the connection. The caller holds the hub's lock.
func (p *Publisher) hold(now time.Duration, a *account, c Client, settings Settings) *Subscriber {
	s := &Subscriber{publisher: p, reporter: c.Reporter, block: settings.Policy.Backpressure, parts: []part{{account: a}}}
	p.subscriber = s
	for _, sub := range a.subscriptions {
		s.keepsRetain = s.keepsRetain || sub.RetainAsPublished
		s.hasPlainFilters = s.hasPlainFilters || !topic.IsShared(sub.filter)
	}
	a.mu.Lock()
	a.holder = s
	a.absence = nil
	a.username = c.Username
	a.mu.Unlock()
	s.configure(now, settings)
	return s
}

// Close frees the subscriber's publishers. The broker keeps its session for expiry. It is the last call.
func (s *Subscriber) Close(now, expiry time.Duration) {
	h := s.publisher.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	s.publisher.subscriber = nil
	for _, pt := range s.parts[1:] {
		if pt.account != nil {
			s.leaveGroup(now, pt.account)
		}
	}
	a := s.own()
	if a.holder != s {
		a.mu.Lock()
		defer a.mu.Unlock()
		s.parts[0].dropShare()
		a.show()
		return
	}
	isKept := expiry > 0 && h.sessions[a.name] == a && len(a.subscriptions) > 0
	if !isKept {
		h.forgetFilters(a)
	}
	missed, unreported := s.leaveAccount(now, isKept)
	if unreported > 0 {
		s.reporter.ReportSubscriber(Report{Event: Missed, Name: a.name, Messages: unreported})
	}
	isReplaced := h.sessions[a.name] != nil && h.sessions[a.name] != a
	switch {
	case isKept:
		h.beginAbsence(a, now+expiry)
	case missed > 0 && !isReplaced:
		h.sessions[a.name] = a
		h.beginAbsence(a, now+lossMemory)
	default:
		h.dropAccount(a)
	}
}

// leaveAccount returns how many messages the account has missed in all, and how many of those were not reported.
func (s *Subscriber) leaveAccount(now time.Duration, isKept bool) (missed, unreported int64) {
	h := s.publisher.hub
	a := s.own()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.holder = nil
	if act := a.activity; act != nil {
		h.waitedInVain(now, a)
		act.log.Left(now, s.parts[0].dropShare())
		a.takeCounts(now)
		unreported = act.unreported
		act.unreported = 0
		act.patience = patience{}
		switch {
		case !isKept || act.log.Empty():
			h.endActivity(a)
		case !h.budget.logsHaveRoom(0, false):
			act.log.Shrink()
			h.charge(act)
		}
	}
	a.show()
	return a.missed, unreported
}

// The rest of this file runs under the hub's lock.

func (h *Hub) beginAbsence(a *account, expiresAt time.Duration) {
	ab := &absence{element: h.absent.PushBack(a), expiresAt: expiresAt}
	ab.cost = absenceCost + int64(len(a.name)+len(a.username)) + int64(a.filterMemory)
	a.mu.Lock()
	a.absence = ab
	if a.activity != nil {
		ab.cost += activityCost
	}
	a.mu.Unlock()
	h.budget.absent += ab.cost
	h.trimAbsent()
}

func (h *Hub) endAbsence(a *account) {
	if ab := a.absence; ab != nil {
		h.absent.Remove(ab.element)
		h.budget.absent -= ab.cost
	}
}

// trimAbsent forgets those that have been away longest, until the rest fit.
func (h *Hub) trimAbsent() {
	for h.budget.absent > h.budget.part(absentPart) {
		h.forgetAbsent(h.absent.Front().Value.(*account))
	}
}

func (h *Hub) forgetAbsent(a *account) {
	h.endAbsence(a)
	h.forgetFilters(a)
	h.dropAccount(a)
}

// Sweep forgets the sessions that have expired.
func (h *Hub) Sweep(now time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for e := h.absent.Front(); e != nil; {
		a := e.Value.(*account)
		e = e.Next()
		if a.absence.expiresAt <= now {
			h.forgetAbsent(a)
		}
	}
}
