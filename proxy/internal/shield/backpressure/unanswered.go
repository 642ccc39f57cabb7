package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

const (
	// maxUnanswered bounds a publisher's unanswered entries, of which a message has one for each subscriber.
	maxUnanswered = 1 << 16
)

// unanswered is where a publisher's QoS 1 and 2 messages stand in the logs, until the broker has answered them.
// They are in the order of sending, which is nearly always that of the answers.
type unanswered struct {
	entries []sent
	first   int // entries before it have been answered
}

// sent is one message in one account's log. A message that is due nowhere has one without an account.
type sent struct {
	account  *account
	activity *activity
	ref      lag.Ref
	id       uint16
}

func (u *unanswered) count() int { return len(u.entries) - u.first }

// skip notes a message that is due nowhere, so that its answer does not search all the others. u may be nil.
func (u *unanswered) skip(m *Message) {
	if u != nil && m.QoS > 0 && u.count() > 0 {
		u.entries = append(u.entries, sent{id: m.ID})
	}
}

// awaitAnswer runs under the lock of the entry's account.
func (p *Publisher) awaitAnswer(now time.Duration, id uint16, entry sent) {
	if p.unanswered == nil {
		p.unanswered = new(unanswered)
	}
	if p.unanswered.count() >= maxUnanswered {
		entry.activity.log.Answered(now, entry.ref, lag.Taken)
		return
	}
	entry.id = id
	p.unanswered.entries = append(p.unanswered.entries, entry)
}

// Answered follows the end of the exchange of each QoS 1 or 2 message that went to the broker.
func (p *Publisher) Answered(now time.Duration, id uint16, outcome lag.Outcome) {
	u := p.unanswered
	if u == nil {
		return
	}
	waiting := u.entries[u.first:]
	begin := slices.IndexFunc(waiting, func(entry sent) bool { return entry.id == id })
	if begin < 0 {
		return
	}
	end := begin
	for ; end < len(waiting) && waiting[end].id == id; end++ {
		waiting[end].answer(now, outcome)
	}
	copy(waiting[end-begin:], waiting[:begin]) // those that the answer has passed over move up
	u.first += end - begin
	if u.first > len(u.entries)/2 {
		u.entries = slices.Delete(u.entries, 0, u.first)
		u.first = 0
	}
}

func (entry *sent) answer(now time.Duration, outcome lag.Outcome) {
	a := entry.account
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity != entry.activity {
		return
	}
	a.activity.log.Answered(now, entry.ref, outcome)
	if outcome == lag.Refused {
		a.dispatch()
	}
}

// Rest frees the tables of a publisher that has gone quiet.
func (p *Publisher) Rest() {
	if p.unanswered != nil && p.unanswered.count() == 0 {
		p.unanswered = nil
	}
	if p.places != nil && p.places[0].at == nil && p.places[1].at == nil {
		p.places = nil
	}
}

func (p *Publisher) abandonUnanswered() {
	if u := p.unanswered; u != nil {
		for _, entry := range u.entries[u.first:] {
			entry.answer(0, lag.Unknown)
		}
	}
	p.unanswered = nil
}
