package session

import "github.com/mqtt-sluice/sluice/codec"

// refusal marks the identifier of a QoS 2 message that sluice answered with an error.
const refusal = codec.PUBREC

// request is an unanswered SUBSCRIBE or UNSUBSCRIBE, a PUBREL that belongs to no flight, or a refusal.
type request struct {
	hash uint64
	// filters is kept for a protected client, and for an MQTT 5 client on a 3.x broker.
	filters []string
	// codes is for the latter: sluice's own code for each filter, or codeAskBroker.
	codes []byte
}

func (r *request) cost() int {
	n := 128 + len(r.codes)
	for _, filter := range r.filters {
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
	pending map[requestKey][]request
	memory  int
	owed    int32 // how many the receiver has to answer
}

func (rs *requests) add(kind codec.Type, id uint16, r request) {
	if rs.pending == nil {
		rs.pending = map[requestKey][]request{}
	}
	key := requestKey{kind, id}
	rs.pending[key] = append(rs.pending[key], r)
	rs.memory += r.cost()
	if kind != refusal {
		rs.owed++
	}
}

func (rs *requests) last(kind codec.Type, id uint16) *request {
	if list := rs.pending[requestKey{kind, id}]; len(list) > 0 {
		return &list[len(list)-1]
	}
	return nil
}

// take removes and returns the oldest such request, or nil.
func (rs *requests) take(kind codec.Type, id uint16) *request {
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
