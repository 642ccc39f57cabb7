package session

import (
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/ledger"
)

const neverExpires = math.MaxUint32

// legacy is what sluice keeps for an MQTT 5 client, because its 3.x broker cannot. It is nil for any other pair.
type legacy struct {
	filters    bridge.Filters
	sender     uint64 // names the client in an envelope, for No Local
	expiry     uint32 // the Session Expiry Interval
	willDelay  uint32
	persistent bool // the broker keeps the session after the close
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

// writeRecord writes the session's record. Only a session that the broker would keep too long gets an end.
func (s *Session) writeRecord(now time.Duration) {
	l := s.legacy
	if l != nil {
		l.changed = false
	}
	if !s.keepsRecords() {
		return
	}
	var r ledger.Record
	if l != nil && l.persistent {
		r = ledger.Record{Timed: true, Interval: l.expiry, Subscriptions: l.filters.All()}
		clientIsGone := s.peers[client].readClosed || s.phase == closed
		if clientIsGone && l.expiry != neverExpires {
			r.End = s.wall(now).Add(seconds(l.expiry))
		}
	}
	s.host.Remember(r)
}

// openRecord writes the record of a connection that the broker has just accepted.
func (s *Session) openRecord(now time.Duration, _ *handshake, _ *codec.Connack) { s.writeRecord(now) }
