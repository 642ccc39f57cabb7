package session

import (
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
)

const neverExpires = math.MaxUint32

// legacy is what sluice keeps for an MQTT 5 client, because its 3.x broker cannot. It is nil for any other pair.
type legacy struct {
	filters    bridge.Filters
	sender     uint64        // names the client in an envelope, for No Local
	retainedAt time.Duration // the last CONNACK, SUBACK or retained message: more retained messages may follow any of them
	expiry     uint32        // the Session Expiry Interval
	willDelay  uint32
	effect     ledger.Effect
	changed    bool // since the record was written
}

func (l *legacy) hasFilterOptions() bool { return l != nil && l.filters.Active() }

// willDelayTime is how long after the client has left its will is due. The end of its session cuts that short.
func (l *legacy) willDelayTime() time.Duration {
	if l == nil {
		return 0
	}
	return seconds(min(l.willDelay, l.expiry))
}

func (l *legacy) memory() int {
	if l == nil {
		return 0
	}
	return l.filters.Size()
}

// openRecord writes the record of a connection that the broker has just accepted.
// A client that needs none gets a blank one, which replaces what an earlier connection left.
func (s *Session) openRecord(now time.Duration, h *handshake, connack *codec.Connack) {
	switch {
	case s.legacy != nil:
		s.legacy.effect = h.effect(connack)
		s.legacy.retainedAt = now
		s.writeRecord(now)
	case s.keepsRecords():
		s.host.Remember(ledger.Record{Effect: h.effect(connack)})
	}
}

// writeRecord writes the record of an MQTT 5 session on a 3.x broker. Only one that the broker would keep too long gets an end.
func (s *Session) writeRecord(now time.Duration) {
	l := s.legacy
	l.changed = false
	if !s.keepsRecords() {
		return
	}
	r := ledger.Record{Effect: l.effect}
	if l.effect.Persists {
		r.Timed = true
		r.Interval = l.expiry
		r.Subscriptions = l.filters.Journal()
		r.Connected = s.Live() && s.phase != closed
		if !r.Connected && l.expiry != neverExpires {
			r.End = s.wall(now).Add(seconds(l.expiry))
		}
	}
	s.host.Remember(r)
}
