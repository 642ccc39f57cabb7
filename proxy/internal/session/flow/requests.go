package flow

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/requests"
)

// AddRequest notes a request that the receiver has been sent.
func (f *Flow) AddRequest(kind codec.Type, id uint16, r requests.Request) {
	f.allocTraffic()
	f.requests.Add(kind, id, r)
}

// TakeRequest removes and returns the request that the receiver has answered, or nil.
func (f *Flow) TakeRequest(kind codec.Type, id uint16) *requests.Request {
	if f.isIdle() {
		return nil
	}
	return f.requests.Take(kind, id)
}

// FilterRepeatedRequest reports whether a request goes on, and counts it if it is a retransmission.
func (f *Flow) FilterRepeatedRequest(kind codec.Type, id uint16, hash uint64) (goesOn bool) {
	if f.isIdle() {
		return true
	}
	last := f.requests.Last(kind, id)
	if last == nil || last.Hash != hash {
		return true
	}
	f.countRetransmission()
	return !f.stripsRetransmissions()
}
