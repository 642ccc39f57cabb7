package backpressure

import (
	"container/list"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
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

// absence is what a record has while its client is away.
type absence struct {
	element   *list.Element
	expiresAt time.Duration
	cost      int64
}

// Resume follows the broker's acceptance of a client. It returns a subscriber if the hub knows of its session, and otherwise nil.
func (p *Publisher) Resume(now time.Duration, c Client, settings Settings, start Start) *Subscriber {
	h := p.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.sessions[c.ID]
	if r == nil {
		return nil
	}
	if r.Holder() != nil && r.username != c.Username { // it may belong to another tenant of the broker's, and stay connected
		delete(h.sessions, c.ID)
		return nil
	}
	h.endAbsence(r)
	if start != Resumed {
		h.forgetFilters(r)
	}
	if start == Clean {
		r.Clear()
	}
	h.resume(now, r)
	return p.hold(now, r, c, settings)
}

// Subscribe makes the connection a subscriber, which has no filter yet. persists says that the broker will keep its session.
func (p *Publisher) Subscribe(now time.Duration, c Client, settings Settings, persists bool) *Subscriber {
	h := p.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.newRecord(c.ID, false, settings)
	if persists && h.sessions[c.ID] == nil {
		h.sessions[c.ID] = r
	}
	return p.hold(now, r, c, settings)
}

// hold gives a record to the connection. The caller holds the hub's lock.
func (p *Publisher) hold(now time.Duration, r *record, c Client, settings Settings) *Subscriber {
	s := &Subscriber{publisher: p, reporter: c.Reporter, block: settings.Policy.Backpressure, own: r}
	s.member.Wake = p.wake
	s.parts = []account.Part{r.Join(&s.member)}
	for _, sub := range r.subscriptions {
		s.keepsRetain = s.keepsRetain || sub.RetainAsPublished
		s.hasPlainFilters = s.hasPlainFilters || sub.record == r
	}
	p.subscriber = s
	r.username = c.Username
	s.configure(now, settings)
	return s
}

// Close frees the subscriber's publishers. The broker keeps its session for expiry. It is the last call.
func (s *Subscriber) Close(now, expiry time.Duration) {
	unreported := s.leave(now, expiry)
	if unreported > 0 { // outside the hub's lock, as a log may be slow
		s.reporter.ReportSubscriber(Report{Event: account.Missed, Name: s.own.Name(), Messages: unreported})
	}
}

// leave returns how many missed messages have not been reported.
func (s *Subscriber) leave(now, expiry time.Duration) (unreported int64) {
	h := s.publisher.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	s.publisher.subscriber = nil
	for _, g := range s.groups {
		s.leaveGroup(now, g)
	}
	r := s.own
	if !s.holdsAccount() {
		s.parts[0].Leave(now, &s.member, true)
		return 0
	}
	listed := h.sessions[r.Name()]
	isKept := expiry > 0 && listed == r && len(r.subscriptions) > 0
	if !isKept {
		h.forgetFilters(r)
	}
	departure := s.parts[0].Leave(now, &s.member, isKept)
	isReplaced := listed != nil && listed != r
	switch {
	case isKept:
		h.beginAbsence(r, now+expiry, departure.IsActive)
	case departure.Missed > 0 && !isReplaced:
		h.sessions[r.Name()] = r
		h.beginAbsence(r, now+lossMemory, false)
	default:
		h.dropRecord(r)
	}
	return departure.Unreported
}

// Sweep forgets the sessions that have expired.
func (h *Hub) Sweep(now time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for e := h.absent.Front(); e != nil; {
		r := e.Value.(*record)
		e = e.Next()
		if h.absences[r].expiresAt <= now {
			h.forgetAbsent(r)
		}
	}
}

// The rest of this file runs under the hub's lock.

// resume readies the record of a session or a group for a connection that comes back to it.
func (h *Hub) resume(now time.Duration, r *record) {
	r.Resume(now)
	if h.clustered { // its messages may have been fetched through another replica meanwhile
		r.ExcuseAll(now)
	}
}

func (h *Hub) beginAbsence(r *record, expiresAt time.Duration, isActive bool) {
	cost := absenceCost + int64(len(r.Name())+len(r.username)) + int64(r.filterMemory)
	if isActive {
		cost += account.ActivityCost
	}
	h.absences[r] = absence{element: h.absent.PushBack(r), expiresAt: expiresAt, cost: cost}
	h.budget.absent += cost
	h.trimAbsent()
}

func (h *Hub) endAbsence(r *record) {
	if away, ok := h.absences[r]; ok {
		h.absent.Remove(away.element)
		h.budget.absent -= away.cost
		delete(h.absences, r)
	}
}

// trimAbsent forgets those that have been away longest, until the rest fit.
func (h *Hub) trimAbsent() {
	for h.budget.hasTooManyAbsent() {
		h.forgetAbsent(h.absent.Front().Value.(*record))
	}
}

func (h *Hub) forgetAbsent(r *record) {
	h.endAbsence(r)
	h.forgetFilters(r)
	h.dropRecord(r)
}
