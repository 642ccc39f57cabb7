package backpressure

import (
	"cmp"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// The broker is pinged once acksPerPing acks, or a quarter of the limit, await proof that it has read them,
	// and otherwise pingDelay after the first of them.
	acksPerPing = 50
	pingDelay   = 50 * time.Millisecond
)

// Event is something about a subscriber that an operator should hear of.
type Event uint8

// The events.
const (
	GaveUp         Event = iota // publishers no longer wait for it
	BrokerSilent                // nor do they, as the broker neither delivers to it nor answers its ping
	CaughtUp                    // they do again
	TooManyFilters              // a filter of its is not protected
)

// Client is the connection behind a subscriber.
type Client struct {
	ID string
	// Report is called during the connection's own events, with the name of the subscriber or its group.
	Report func(e Event, name string)
}

// Settings are what the configuration says of a subscriber.
type Settings struct {
	Policy   *policy.Policy
	Counters *stats.Counters
}

// Token says which lag a delivery counts for. Zero is none.
type Token uint16

// Subscriber is one protected connection as a receiver. Its methods are called one at a time.
type Subscriber struct {
	hub       *Hub
	publisher *Publisher // the same connection
	client    Client
	settings  Settings // written under the hub's lock

	granted      map[string]struct{} // by the broker
	filterMemory int
	protected    map[string]*membership // those, or the policy's topics
	tree         topic.Tree[*membership]
	memberships  []*membership // by token; nil where one has ended
	own          *membership   // for the filters that are not shared
	matches      []*membership // of the last lookup

	unwritten pending       // QoS 0, by the offset in the stream to the client at which it ends
	unproven  pending       // acknowledged, by the number of the ping that will prove it
	unpinged  credit.Amount // acknowledged since the last ping
	pingAt    time.Duration
	lastPing  int64 // its number
}

// membership is a subscriber's part in one lag.
type membership struct {
	subscriber *Subscriber
	lag        *lag
	token      Token
	filters    int

	// Only the subscriber's events touch these.
	unhandled  int64         // deliveries that have come from the broker, and that the client has yet to acknowledge or read
	unfinished credit.Amount // those, and the ones whose ack is not proven yet
	handled    credit.Amount // in this event
	finished   credit.Amount // in this event

	// Under the hub's lock.
	busy, busyWithOthers bool
	seen                 int64 // the messages of unfinished
}

// Protect makes the publisher's connection a subscriber too. It has no filter until it is configured.
func (p *Publisher) Protect(client Client) *Subscriber {
	p.protected = true
	return &Subscriber{hub: p.hub, publisher: p, client: client, granted: map[string]struct{}{}, protected: map[string]*membership{}}
}

func (s *Subscriber) wake() { s.publisher.wake() }

// Arrived counts a delivery that has come from the broker. Its token is then given to Dropped, Written or Acknowledged.
func (s *Subscriber) Arrived(name []byte, size int) Token {
	s.matches = s.matches[:0]
	s.tree.Match(name, func(m *membership) {
		if !slices.Contains(s.matches, m) {
			s.matches = append(s.matches, m)
		}
	})
	if len(s.matches) == 0 {
		return 0
	}
	m := s.matches[0]
	if len(s.matches) > 1 {
		m = s.furthestBehind()
	}
	m.unhandled++
	m.unfinished = m.unfinished.Plus(credit.Of(1, size))
	return m.token
}

// furthestBehind chooses among the lags that a delivery matches, as it does not say which subscription brought it.
func (s *Subscriber) furthestBehind() *membership {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	expected := func(m *membership) int64 { return m.lag.sent.Messages - m.unfinished.Messages - m.finished.Messages }
	return slices.MaxFunc(s.matches, func(a, b *membership) int { return cmp.Compare(expected(a), expected(b)) })
}

// Dropped finishes a QoS 0 delivery that the client is not sent.
func (s *Subscriber) Dropped(token Token, size int) {
	s.handle(token, credit.Of(1, size))
	s.finish(token, credit.Of(1, size))
}

// Written finishes a QoS 0 delivery once the client's socket has taken its stream up to an offset.
func (s *Subscriber) Written(token Token, size int, endOffset int64) {
	s.unwritten.add(endOffset, token, size)
}

// Acknowledged finishes a QoS 1 or 2 delivery once the broker has read its last ack, which has just been sent.
// The answer to the next ping proves that. Without such proof, acks can lie unread at the
// broker while it goes on reading publishers, and its queue overflows all the same.
func (s *Subscriber) Acknowledged(now time.Duration, token Token, size int) {
	one := credit.Of(1, size)
	s.handle(token, one)
	s.unproven.add(s.lastPing+1, token, size)
	s.unpinged = s.unpinged.Plus(one)
	b := s.settings.Policy.Backpressure
	switch {
	case s.unpinged.Messages >= int64(min(acksPerPing, b.Messages/4)), s.unpinged.Bytes >= b.Bytes/4:
		s.pingAt = now
	case s.pingAt == 0:
		s.pingAt = now + pingDelay
	}
}

// PingAt is when the broker should be pinged, or zero.
func (s *Subscriber) PingAt() time.Duration { return s.pingAt }

// Pinged follows every ping to the broker, whoever it is for. Pings are numbered from 1.
func (s *Subscriber) Pinged(number int64) {
	s.lastPing = number
	s.pingAt = 0
	s.unpinged = credit.Amount{}
}

// membership returns nil for a token whose filters have gone.
func (s *Subscriber) membership(token Token) *membership { return s.memberships[token-1] }

func (s *Subscriber) handle(token Token, a credit.Amount) {
	if m := s.membership(token); m != nil {
		m.unhandled = max(m.unhandled-a.Messages, 0)
		m.handled = m.handled.Plus(a)
	}
}

func (s *Subscriber) finish(token Token, a credit.Amount) {
	if m := s.membership(token); m != nil {
		m.unfinished = minusToZero(m.unfinished, a)
		m.finished = m.finished.Plus(a)
	}
}

// Progress is how far a subscriber's connection has got.
type Progress struct {
	Written       int64 // bytes that the client's socket has taken
	PingsAnswered int64 // by the broker
	// Busy says that some message, on any topic, is on its way to the client or unacknowledged.
	Busy bool
}

// Settle ends an event, and returns when it must be called again at the latest, or zero.
func (s *Subscriber) Settle(now time.Duration, p Progress) (deadline time.Duration) {
	s.unwritten.takeUpTo(p.Written, func(token Token, a credit.Amount) {
		s.handle(token, a)
		s.finish(token, a)
	})
	s.unproven.takeUpTo(p.PingsAnswered, s.finish)

	deadline, reports := s.settleLags(now, p)
	for _, r := range reports { // outside the lock, as a log may be slow
		s.client.Report(r.event, r.name)
	}
	return deadline
}

type report struct {
	event Event
	name  string
}

func (s *Subscriber) settleLags(now time.Duration, p Progress) (deadline time.Duration, reports []report) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	for _, m := range s.memberships {
		if m == nil {
			continue
		}
		l := m.lag
		wasGivenUp := l.givenUp
		m.settle(now, p)
		switch {
		case l.givenUp == wasGivenUp:
		case wasGivenUp:
			reports = append(reports, report{CaughtUp, l.name()})
		case l.brokerSilent:
			reports = append(reports, report{BrokerSilent, l.name()})
		default:
			reports = append(reports, report{GaveUp, l.name()})
		}
		deadline = turn.Earlier(deadline, l.checkAt)
	}
	return deadline, reports
}

func (m *membership) settle(now time.Duration, p Progress) {
	l := m.lag
	m.busy = m.unhandled > 0
	m.busyWithOthers = p.Busy
	m.seen = m.unfinished.Messages
	if m.handled.Messages > 0 {
		l.handled = l.handled.Plus(m.handled)
		l.progressAt = now
	}
	l.finish(m.finished)
	// The broker has read its acks and has sent nothing more.
	caughtUp := m.finished.Messages > 0 && m.unfinished.Messages == 0
	m.handled = credit.Amount{}
	m.finished = credit.Amount{}

	brokerAnswered := l.prover == m && p.PingsAnswered >= l.proofDue
	if l.givenUp && l.brokerSilent && (brokerAnswered || m.busy) {
		l.givenUp = false // before the flood that has built up meanwhile
		l.progressAt = now
	}
	if brokerAnswered {
		if m.busy {
			l.resetIdleness()
		} else {
			l.clearDrift(now)
			caughtUp = true
		}
	}
	if l.givenUp && caughtUp {
		if busy, _ := l.activity(); !busy { // a group has caught up only when all its members have
			l.givenUp = false
			l.finish(l.sent) // the broker has dropped whatever has not come
		}
	}
	if l.checkAt != 0 && l.checkAt <= now {
		gaveUp := l.check(now, m)
		if gaveUp {
			m.subscriber.settings.Counters.GiveUps.Add(1)
		}
	}
	l.advanceAudit(now)
	l.dispatch()
	// With little room left, the acks would never add up to a ping while publishers wait for it.
	starved := l.line.Len() > 0 && !m.busy && p.PingsAnswered == m.subscriber.lastPing
	if starved && m.subscriber.unpinged.Messages > 0 {
		m.subscriber.pingAt = now
	}
}

// Active reports whether publishers have lately sent to the subscriber, and still wait for it if need be.
func (s *Subscriber) Active() bool {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	return slices.ContainsFunc(s.memberships, func(m *membership) bool { return m != nil && m.lag.checkAt != 0 && m.lag.holds() })
}

// Lag returns the largest of the subscriber's lags.
func (s *Subscriber) Lag() (largest credit.Amount) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	for _, m := range s.memberships {
		if m != nil && m.lag.sent.Messages > largest.Messages {
			largest = m.lag.sent
		}
	}
	return largest
}

// Memory is about how many bytes the subscriber's tables take.
func (s *Subscriber) Memory() int { return s.filterMemory + s.unwritten.memory() + s.unproven.memory() }
