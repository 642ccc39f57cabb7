// Package requests keeps what a sender has asked for besides messages, until it is answered.
// It must not know what the answer is.
package requests

import "github.com/mqtt-sluice/sluice/codec"

// Refusal marks the identifier of a QoS 2 message that sluice answered with an error.
const Refusal = codec.PUBREC

// Request is an unanswered SUBSCRIBE or UNSUBSCRIBE, a PUBREL that belongs to no flight, or a refusal.
type Request struct {
	// Hash tells a resend from another request with the same identifier.
	Hash    uint64
	Filters []string
	// Options has those that the broker is asked for, one for each filter.
	Options []codec.Options
	// Codes is for an MQTT 5 client on a 3.x broker: sluice's own code for each filter, or one that leaves it to the broker.
	Codes []byte
}

// AddFilter notes one more of its filters.
func (r *Request) AddFilter(filter []byte, options codec.Options) {
	r.Filters = append(r.Filters, string(filter))
	r.Options = append(r.Options, options)
}

func (r *Request) cost() int {
	n := 128 + len(r.Codes)
	for _, filter := range r.Filters {
		n += 16 + len(filter)
	}
	return n
}

type key struct {
	kind codec.Type
	id   uint16
}

// Table holds a sender's requests in the order that they will be answered in.
type Table struct {
	pending map[key][]Request
	memory  int
	owed    int32 // how many the receiver has to answer
}

// Add notes a request.
func (tb *Table) Add(kind codec.Type, id uint16, r Request) {
	if tb.pending == nil {
		tb.pending = map[key][]Request{}
	}
	k := key{kind, id}
	tb.pending[k] = append(tb.pending[k], r)
	tb.memory += r.cost()
	if kind != Refusal {
		tb.owed++
	}
}

// Last returns the newest such request, or nil.
func (tb *Table) Last(kind codec.Type, id uint16) *Request {
	if list := tb.pending[key{kind, id}]; len(list) > 0 {
		return &list[len(list)-1]
	}
	return nil
}

// Take removes and returns the oldest such request, or nil.
func (tb *Table) Take(kind codec.Type, id uint16) *Request {
	k := key{kind, id}
	list := tb.pending[k]
	switch {
	case len(list) == 0:
		return nil
	case len(list) > 1:
		tb.pending[k] = list[1:]
	case len(tb.pending) > 1:
		delete(tb.pending, k)
	default:
		tb.pending = nil
	}
	tb.memory -= list[0].cost()
	if kind != Refusal {
		tb.owed--
	}
	return &list[0]
}

// ForgetRefusal follows a new message with the identifier of one that may have been refused.
func (tb *Table) ForgetRefusal(id uint16) {
	if tb.pending != nil {
		tb.Take(Refusal, id)
	}
}

// Owed reports whether the receiver has any to answer.
func (tb *Table) Owed() bool { return tb.owed > 0 }

// Memory is what they all cost.
func (tb *Table) Memory() int { return tb.memory }
