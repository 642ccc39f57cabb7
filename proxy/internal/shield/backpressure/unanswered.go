package backpressure

import (
	"slices"
	"time"
	"unsafe"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

const (
	// maxUnanswered bounds a publisher's unanswered entries, of which a message has one for each subscriber.
	maxUnanswered = 1 << 16
	// Room for more than freeUnanswered is taken from the memory for messages that are due.
	freeUnanswered = 64
)

// unanswered is where a publisher's QoS 1 and 2 messages stand in the logs, until the broker has answered them.
// They are in the order of sending, which is nearly always that of the answers.
type unanswered struct {
	entries []sent
	first   int // entries before it have been answered
	charged int // bytes, to the commons
}

// sent is one message in one account. A message that is due nowhere has one with an empty entry.
type sent struct {
	account.Entry
	id uint16
}

func (u *unanswered) count() int { return len(u.entries) - u.first }

// grow makes room for more entries, and reports whether there was memory for that.
func (u *unanswered) grow(commons *account.Commons) bool {
	size := max(2*u.count(), cap(u.entries), 1)
	cost := max(size-freeUnanswered, 0) * int(unsafe.Sizeof(sent{}))
	if size > maxUnanswered || !commons.Reserve(cost-u.charged) {
		return false
	}
	entries := append(make([]sent, 0, size), u.entries[u.first:]...)
	*u = unanswered{entries: entries, charged: cost}
	return true
}

func (p *Publisher) freeUnanswered() {
	p.hub.commons.Release(p.sending.unanswered.charged)
	p.sending.unanswered = unanswered{}
}

// skipAnswer notes a message that is due nowhere, so that its answer does not search all the others.
func (p *Publisher) skipAnswer(m *Message) {
	if m.QoS > 0 && p.sending != nil && p.sending.unanswered.count() > 0 {
		p.awaitAnswer(0, m.ID, account.Entry{})
	}
}

func (p *Publisher) awaitAnswer(now time.Duration, id uint16, entry account.Entry) {
	u := &p.beginSending().unanswered
	if len(u.entries) == cap(u.entries) && !u.grow(&p.hub.commons) {
		entry.Answered(now, lag.Taken)
		return
	}
	u.entries = append(u.entries, sent{Entry: entry, id: id})
}

// Answered follows the end of the exchange of each QoS 1 or 2 message that went to the broker.
func (p *Publisher) Answered(now time.Duration, id uint16, outcome lag.Outcome) {
	if p.sending == nil {
		return
	}
	u := &p.sending.unanswered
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

func (p *Publisher) abandonUnanswered() {
	if p.sending == nil {
		return
	}
	u := &p.sending.unanswered
	for _, entry := range u.entries[u.first:] {
		entry.Answered(0, lag.Unknown)
	}
	p.freeUnanswered()
}
