package backpressure

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// Event is something about a subscriber that an operator should hear of.
type Event uint8

// The events.
const (
	none           Event = iota
	Missed               // the broker has withheld messages from it; at most once a minute
	Found                // messages that were reported as missed are coming after all
	Braking              // publishers have waited for it for a while, with no setting that asks for it
	TooSlow              // they no longer do, as it is under min_rate or has hung
	Overloaded           // they no longer do, as they have waited for patience without a break
	GaveUp               // they no longer do, as it has finished nothing for give_up_after
	BrokerSilent         // they no longer do, as the broker neither delivers to it nor answers its ping
	CaughtUp             // they wait again for one that was given up
	TooManyFilters       // a filter of its is not accounted for
)

// Report is an event, and whom it is about.
type Report struct {
	Event Event
	// Name is the client identifier or the shared subscription: a client's own text, unescaped.
	Name string
	// Messages is how many have been missed since the last such report.
	Messages int64
}

// Reporter is the connection behind a subscriber. It is called during that connection's own events.
type Reporter interface {
	ReportSubscriber(r Report)
}

// Token goes with a delivery from Arrived to its end. The zero value is for one that was due in no account.
type Token struct {
	weight uint32 // zero if it holds nobody back
	part   uint16 // the index of its account among the subscriber's parts, plus one
}

func (t Token) holding() credit.Amount {
	if t.weight == 0 {
		return credit.Amount{}
	}
	return credit.Of(1, int(t.weight))
}

// Subscriber is one connection as a receiver. Its methods are called one at a time.
type Subscriber struct {
	publisher *Publisher // the same connection
	reporter  Reporter
	block     *policy.Backpressure // its policy's, or nil
	parts     []part               // its own account, and then its groups'; an account is nil where it has left one
	traffic   *traffic             // nil while none of those is active
	lastPing  int64                // its number

	// waitsAt is the account in whose line the connection stands as a publisher. Other publishers read it.
	waitsAt atomic.Pointer[account]

	// What the present event has done.
	done      work
	others    int32 // deliveries that came, and were due in no account
	delivered int32 // such deliveries that the client got

	hasPlainFilters bool // it has subscribed to a filter that is not shared
	keepsRetain     bool // a subscription has Retain As Published, so the flag does not mark a stored copy
}

// part is one of the accounts that a connection's deliveries are due in.
type part struct {
	account *account
	share   *share // nil while the account is idle
}

func (s *Subscriber) own() *account { return s.parts[0].account }

// Arrived follows a delivery from the broker. Its token is then given to Dropped, Written or Acknowledged.
// A delivery does not say which subscription brought it, so it is put down to the first account that expects it.
func (s *Subscriber) Arrived(now time.Duration, c *Content, retain bool) Token {
	if !s.isActive() {
		s.others++
		return Token{}
	}
	fingerprint, _ := s.publisher.hub.fingerprint(c)
	isStoredCopy := retain && !s.keepsRetain
	token := s.claim(now, func(log *lag.Log) (lag.Delivery, bool) { return log.Deliver(now, fingerprint, isStoredCopy) })
	if token.part == 0 && !isStoredCopy {
		token = s.claim(now, func(log *lag.Log) (lag.Delivery, bool) { return log.DeliverUnlogged(now) })
	}
	if token.part == 0 {
		s.others++
	}
	return token
}

func (s *Subscriber) isActive() bool {
	return slices.ContainsFunc(s.parts, func(pt part) bool { return pt.isActive() })
}

func (pt *part) isActive() bool { return pt.account != nil && pt.account.isActive.Load() }

// claim moves a delivery from the first log that has it into the subscriber's hands.
func (s *Subscriber) claim(now time.Duration, find func(*lag.Log) (lag.Delivery, bool)) Token {
	for i := range s.parts {
		if !s.parts[i].isActive() {
			continue
		}
		weight, found := s.claimIn(now, &s.parts[i], find)
		if found {
			return Token{weight: uint32(weight), part: uint16(i + 1)}
		}
	}
	return Token{}
}

func (s *Subscriber) claimIn(now time.Duration, pt *part, find func(*lag.Log) (lag.Delivery, bool)) (weight int, found bool) {
	pt.account.mu.Lock()
	defer pt.account.mu.Unlock()
	act := pt.account.activity
	if act == nil {
		return 0, false
	}
	d, found := find(&act.log)
	if !found {
		return 0, false
	}
	s.beginTraffic()
	sh := s.shareIn(pt)
	sh.arrived = true
	sh.inHand++
	act.inHand.add(d.SentAt)
	if d.Weight > 0 {
		one := credit.Of(1, d.Weight)
		sh.unfinished = sh.unfinished.Plus(one)
		act.unfinished = act.unfinished.Plus(one)
	}
	act.distance.delivered(now - d.SentAt)
	act.probe.delivered(now)
	act.movedAt = now
	return d.Weight, true
}

// shareOf returns nil for a delivery that was due in no account, or in one that the subscriber has left since.
func (s *Subscriber) shareOf(part uint16) *share {
	if part == 0 {
		return nil
	}
	return s.parts[part-1].share
}

// Dropped finishes a QoS 0 delivery that the client is not sent.
func (s *Subscriber) Dropped(token Token) {
	if sh := s.shareOf(token.part); sh != nil {
		sh.handled++
		sh.finished = sh.finished.Plus(token.holding())
	}
}

// Written follows a QoS 0 delivery that ends at some offset of this event's output. It is finished once the socket has taken that.
func (s *Subscriber) Written(token Token, size, end int) {
	if s.shareOf(token.part) != nil {
		s.traffic.unwritten.add(s.traffic.written+int64(end), token, size)
		return
	}
	s.delivered++
	s.done.written++
	s.done.writtenBytes += int64(size)
}

// Wrote follows an event's output to the client.
func (s *Subscriber) Wrote(bytes int) {
	if s.traffic != nil {
		s.traffic.written += int64(bytes)
	}
}

// Acknowledged follows the last ack of a QoS 1 or 2 delivery, which has just gone to the broker.
// wasDelivered is false if sluice gave that ack in the client's place.
func (s *Subscriber) Acknowledged(now time.Duration, token Token, size int, wasDelivered bool) {
	s.done.acked++
	s.done.ackedBytes += int64(size)
	sh := s.shareOf(token.part)
	switch {
	case !wasDelivered:
	case sh == nil:
		s.delivered++
	default:
		sh.delivered++
	}
	if sh == nil {
		return
	}
	sh.handled++
	if token.weight > 0 {
		s.awaitProof(now, token)
	}
}

// Progress is how far a subscriber's connection has got.
type Progress struct {
	Unsent        int   // bytes that the client's socket has not taken
	Unacked       int   // deliveries that await the client's ack
	PingsAnswered int64 // by the broker
	// Busy says that some message, on any topic, is on its way to the client or unacknowledged.
	Busy bool
}

// Settle ends an event.
func (s *Subscriber) Settle(now time.Duration, p Progress) {
	if s.traffic != nil || s.isActive() {
		s.settleTraffic(now, p)
	}
	if s.delivered > 0 {
		s.accountForOthers().delivered.Add(int64(s.delivered))
	}
	s.done = work{}
	s.others = 0
	s.delivered = 0
}

// accountForOthers is where a delivery counts that was due in no account.
func (s *Subscriber) accountForOthers() *account {
	if len(s.parts) == 2 && s.parts[1].account != nil && !s.hasPlainFilters {
		return s.parts[1].account
	}
	return s.own()
}

func (s *Subscriber) settleTraffic(now time.Duration, p Progress) {
	s.beginTraffic()
	tr := s.traffic
	s.takeFinished(now, p)
	tr.deadline = tr.forgetAt
	for i := range s.parts {
		pt := &s.parts[i]
		if !pt.isActive() {
			pt.share = nil
			continue
		}
		o := s.settlePart(now, pt, p)
		tr.deadline = turn.Earlier(tr.deadline, o.deadline)
		s.report(pt.account.name, o) // outside the lock, as a log may be slow
	}
	tr.pingTook = 0
	if tr.deadline == 0 && tr.unwritten.isEmpty() && tr.unproven.isEmpty() {
		s.traffic = nil
	}
}

func (s *Subscriber) settlePart(now time.Duration, pt *part, p Progress) outcome {
	pt.account.mu.Lock()
	defer pt.account.mu.Unlock()
	if pt.account.activity == nil {
		pt.share = nil
		return outcome{}
	}
	return s.settleShare(now, pt, p)
}

func (s *Subscriber) report(name string, o outcome) {
	if o.missed > 0 {
		s.reporter.ReportSubscriber(Report{Event: Missed, Name: name, Messages: o.missed})
	}
	for _, event := range o.events {
		if event != none {
			s.reporter.ReportSubscriber(Report{Event: event, Name: name})
		}
	}
}

// DueAt is when Settle must be called again at the latest, or zero.
func (s *Subscriber) DueAt() time.Duration {
	if s.traffic == nil {
		return 0
	}
	return s.traffic.deadline
}

// HasBlock reports whether the subscriber's policy has a backpressure block.
func (s *Subscriber) HasBlock() bool { return s.block != nil }

// flushTime is how long after their last message publishers are taken to be still flushing.
const flushTime = 100 * time.Millisecond

// AwaitsPublishers reports whether publishers have lately sent to a subscriber with a block, and still wait for it if need be.
func (s *Subscriber) AwaitsPublishers(now time.Duration) (awaits bool) {
	s.eachActive(func(a *account) {
		act := a.activity
		isSending := act.used().Messages > 0 || now < act.movedAt+flushTime
		awaits = awaits || (a.hasBlock && a.holds() && isSending)
	})
	return awaits
}

// Holding returns the largest of the subscriber's lags, as far as it holds publishers back.
func (s *Subscriber) Holding() (largest credit.Amount) {
	s.eachActive(func(a *account) {
		if holding := a.activity.holding(); holding.Messages > largest.Messages {
			largest = holding
		}
	})
	return largest
}

// eachActive visits the subscriber's active accounts, each under its lock.
func (s *Subscriber) eachActive(visit func(*account)) {
	for _, pt := range s.parts {
		if !pt.isActive() {
			continue
		}
		pt.account.mu.Lock()
		if pt.account.activity != nil {
			visit(pt.account)
		}
		pt.account.mu.Unlock()
	}
}

// Memory is about how many bytes the connection's own tables take. The hub has bounds of its own for the rest.
func (s *Subscriber) Memory() int {
	if s.traffic == nil {
		return 0
	}
	return s.traffic.unwritten.memory() + s.traffic.unproven.memory()
}
