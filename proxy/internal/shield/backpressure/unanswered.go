package backpressure

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// maxUnanswered bounds a publisher's unanswered entries, of which a message has one for each subscriber.
const maxUnanswered = 1 << 16

// unanswered is where a publisher's QoS 1 and 2 messages stand in the logs, until the broker has answered them.
// They are in the order of sending, which is nearly always that of the answers.
type unanswered struct {
	entries []sent
	first   int // entries before it have been answered
}

// sent is one message in one account. A message that is due nowhere has one with an empty entry.
type sent struct {
	account.Entry
	id uint16
}

func (u *unanswered) count() int { return len(u.entries) - u.first }

// skip notes a message that is due nowhere, so that its answer does not search all the others. u may be nil.
func (u *unanswered) skip(m *Message) {
	if u != nil && m.QoS > 0 && u.count() > 0 {
		u.entries = append(u.entries, sent{id: m.ID})
	}
}

func (p *Publisher) awaitAnswer(now time.Duration, id uint16, entry account.Entry) {
	if p.unanswered == nil {
		p.unanswered = new(unanswered)
	}
	if p.unanswered.count() >= maxUnanswered {
		entry.Answered(now, lag.Taken)
		return
	}
	p.unanswered.entries = append(p.unanswered.entries, sent{Entry: entry, id: id})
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
		waiting[end].Answered(now, outcome)
	}
	copy(waiting[end-begin:], waiting[:begin]) // those that the answer has passed over move up
	u.first += end - begin
	if u.first > len(u.entries)/2 {
		u.entries = slices.Delete(u.entries, 0, u.first)
		u.first = 0
	}
}

// Rest frees the tables of a publisher that has gone quiet.
func (p *Publisher) Rest() {
	if p.unanswered != nil && p.unanswered.count() == 0 {
		p.unanswered = nil
	}
	if p.places != nil && p.places[0].At() == nil && p.places[1].At() == nil {
		p.places = nil
	}
}

func (p *Publisher) abandonUnanswered() {
	if u := p.unanswered; u != nil {
		for _, entry := range u.entries[u.first:] {
			entry.Answered(0, lag.Unknown)
		}
	}
	p.unanswered = nil
}
