package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// Report is an event, and whom it is about.
type Report struct {
	Event account.Event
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
	own       *record
	groups    map[string]*group // under the hub's lock
	parts     []account.Part    // in its own account, and then in its groups'; empty where it has left one
	traffic   *traffic          // nil while none of those is active
	lastPing  int64             // its number

	member account.Member

	delivered int32 // in this event, of the deliveries that were due in no account

	hasPlainFilters bool // it has subscribed to a filter that is not shared
	keepsRetain     bool // a subscription has Retain As Published, so the flag does not mark a stored copy
}

// Arrived follows a delivery from the broker. Its token is then given to Dropped, Written or Acknowledged.
// A delivery does not say which subscription brought it, so it is put down to the first account that expects it.
func (s *Subscriber) Arrived(now time.Duration, c *Content, retain bool) Token {
	if !s.isActive() {
		return Token{}
	}
	s.beginTraffic()
	fingerprint, _ := s.publisher.hub.fingerprint(c)
	isStoredCopy := retain && !s.keepsRetain
	token := s.claim(now, func(log *lag.Log) (lag.Delivery, bool) { return log.Deliver(now, fingerprint, isStoredCopy) })
	if token.part == 0 && !isStoredCopy {
		token = s.claim(now, func(log *lag.Log) (lag.Delivery, bool) { return log.DeliverUnlogged(now) })
	}
	if token.part == 0 {
		s.traffic.hasOthers = true
	}
	return token
}

func (s *Subscriber) isActive() bool {
	return slices.ContainsFunc(s.parts, func(part account.Part) bool { return part.IsActive() })
}

// claim moves a delivery from the first log that has it into the subscriber's hands.
func (s *Subscriber) claim(now time.Duration, find func(*lag.Log) (lag.Delivery, bool)) Token {
	for i := range s.parts {
		if !s.parts[i].IsActive() {
			continue
		}
		weight, found := s.parts[i].Claim(now, find)
		if found {
			return Token{weight: uint32(weight), part: uint16(i + 1)}
		}
	}
	return Token{}
}

// part returns the part that a token or a batch names.
func (s *Subscriber) part(number uint16) *account.Part { return &s.parts[number-1] }

// isClaimed reports whether a delivery was due in an account. It is not, any more, once all the subscriber's accounts have been cleared.
func (s *Subscriber) isClaimed(token Token) bool { return token.part != 0 && s.traffic != nil }

// Dropped finishes a QoS 0 delivery that the client is not sent.
func (s *Subscriber) Dropped(token Token) {
	if s.isClaimed(token) {
		s.part(token.part).Handled(1, 0)
		s.part(token.part).Finished(token.holding())
	}
}

// Written follows a QoS 0 delivery that ends at some offset of this event's output. It is finished once the socket has taken that.
func (s *Subscriber) Written(token Token, size, end int) {
	if s.isClaimed(token) {
		s.traffic.unwritten.add(s.traffic.written+int64(end), token, size)
		return
	}
	s.delivered++
	if tr := s.traffic; tr != nil {
		tr.done.Written++
		tr.done.WrittenBytes += int64(size)
	}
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
	if tr := s.traffic; tr != nil {
		tr.done.Acked++
		tr.done.AckedBytes += int64(size)
	}
	var delivered int32
	if wasDelivered {
		delivered = 1
	}
	if !s.isClaimed(token) {
		s.delivered += delivered
		return
	}
	s.part(token.part).Handled(1, int64(delivered))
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
		s.partForOthers().CountDelivered(int64(s.delivered))
	}
	s.delivered = 0
}

// partForOthers is where a delivery counts that was due in no account.
func (s *Subscriber) partForOthers() *account.Part {
	hasOnlyOneGroup := len(s.parts) == 2 && s.parts[1].Account() != nil && !s.hasPlainFilters
	if hasOnlyOneGroup {
		return &s.parts[1]
	}
	return &s.parts[0]
}

func (s *Subscriber) settleTraffic(now time.Duration, p Progress) {
	s.beginTraffic()
	tr := s.traffic
	s.takeWritten(p.Unsent)
	s.takeProven(now, p.PingsAnswered)
	progress := account.Progress{
		Done: tr.done, HasOthers: tr.hasOthers, Unacked: p.Unacked, Busy: p.Busy,
		PingsSent: s.lastPing, PingsAnswered: p.PingsAnswered, PingTook: tr.timePing(now, p.PingsAnswered),
		HasUnpingedAcks: tr.unpinged.Messages > 0,
	}
	tr.done = account.Work{}
	tr.hasOthers = false
	tr.deadline = tr.forgetAt
	for i := range s.parts {
		part := &s.parts[i]
		outcome := part.Settle(now, &progress)
		tr.deadline = turn.Earlier(tr.deadline, outcome.Deadline)
		if outcome.WantsPing {
			tr.pingAt = now
		}
		for event := range outcome.Events() {
			s.reporter.ReportSubscriber(Report{Event: event, Name: part.Account().Name(), Messages: outcome.Missed})
		}
	}
	if tr.deadline == 0 && tr.unwritten.isEmpty() && tr.unproven.isEmpty() {
		s.traffic = nil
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

// AwaitsPublishers reports whether publishers have lately sent to a subscriber with a block, and still wait for it if need be.
func (s *Subscriber) AwaitsPublishers(now time.Duration) bool {
	return slices.ContainsFunc(s.parts, func(part account.Part) bool { return part.IsActive() && part.Account().AwaitsPublishers(now) })
}

// Holding returns the largest of the subscriber's lags, as far as it holds publishers back.
func (s *Subscriber) Holding() (largest credit.Amount) {
	for _, part := range s.parts {
		if !part.IsActive() {
			continue
		}
		if holding := part.Account().Holding(); holding.Messages > largest.Messages {
			largest = holding
		}
	}
	return largest
}

// Memory is about how many bytes the connection's own tables take. The hub has bounds of its own for the rest.
func (s *Subscriber) Memory() int {
	if s.traffic == nil {
		return 0
	}
	return s.traffic.unwritten.memory() + s.traffic.unproven.memory()
}
