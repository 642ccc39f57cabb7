package flow

import "github.com/mqtt-sluice/sluice/codec"

// refusal marks the identifier of a QoS 2 message that sluice answered with an error.
const refusal = codec.PUBREC

// Request is an unanswered SUBSCRIBE or UNSUBSCRIBE, a PUBREL that belongs to no flight, or a refusal.
type Request struct {
	// Hash tells a resend from another request with the same identifier.
	Hash uint64
	// Filters is kept for a protected client, and for an MQTT 5 client on a 3.x broker.
	Filters []string
	// Codes is for the latter: sluice's own code for each filter, or one that leaves it to the broker.
	Codes []byte
}

func (r *Request) cost() int {
	n := 128 + len(r.Codes)
	for _, filter := range r.Filters {
		n += 16 + len(filter)
	}
	return n
}

type requestKey struct {
	kind codec.Type
	id   uint16
}

// requests holds a sender's requests in the order that they will be answered in.
type requests struct {
	pending map[requestKey][]Request
	memory  int
	owed    int32 // how many the receiver has to answer
}

func (rs *requests) add(kind codec.Type, id uint16, r Request) {
	if rs.pending == nil {
		rs.pending = map[requestKey][]Request{}
	}
	key := requestKey{kind, id}
	rs.pending[key] = append(rs.pending[key], r)
	rs.memory += r.cost()
	if kind != refusal {
		rs.owed++
	}
}

func (rs *requests) last(kind codec.Type, id uint16) *Request {
	if list := rs.pending[requestKey{kind, id}]; len(list) > 0 {
		return &list[len(list)-1]
	}
	return nil
}

// take removes and returns the oldest such request, or nil.
func (rs *requests) take(kind codec.Type, id uint16) *Request {
	key := requestKey{kind, id}
	list := rs.pending[key]
	switch {
	case len(list) == 0:
		return nil
	case len(list) > 1:
		rs.pending[key] = list[1:]
	case len(rs.pending) > 1:
		delete(rs.pending, key)
	default:
		rs.pending = nil
	}
	rs.memory -= list[0].cost()
	if kind != refusal {
		rs.owed--
	}
	return &list[0]
}

func (rs *requests) forgetRefusal(id uint16) {
	if rs.pending != nil {
		rs.take(refusal, id)
	}
}

// AddRequest notes a request that the receiver has been sent.
func (f *Flow) AddRequest(kind codec.Type, id uint16, r Request) {
	f.allocTraffic()
	f.requests.add(kind, id, r)
}

// TakeRequest removes and returns the request that the receiver has answered, or nil.
func (f *Flow) TakeRequest(kind codec.Type, id uint16) *Request {
	if f.isIdle() {
		return nil
	}
	return f.requests.take(kind, id)
}

// FilterRepeatedRequest reports whether a request goes on, and counts it if it is a retransmission.
func (f *Flow) FilterRepeatedRequest(kind codec.Type, id uint16, hash uint64) (goesOn bool) {
	if f.isIdle() {
		return true
	}
	last := f.requests.last(kind, id)
	if last == nil || last.Hash != hash {
		return true
	}
	f.countRetransmission()
	return !f.stripsRetransmissions()
}
