package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// Drain finishes the exchanges that are under way, takes no new ones, and closes by the given time.
// QoS 0 goes on to the last, as no sender would repeat it.
func (s *Session) Drain(t *turn.Turn, by time.Duration, wills bool) {
	e := &s.ending
	if s.phase == closed || e.drainBy != 0 {
		return
	}
	e.drainFrom, e.drainBy, e.dropWill = t.Now, by, !wills
	switch {
	case s.phase == greeting && s.peers[client].partial == nil:
		s.close(t)
	case s.phase <= dialling && len(s.opening.early) == 0:
		s.refuse(t, reason.Drain, "")
	case s.phase == willDelay:
		s.spareWill()
		s.part(t)
	case s.phase == flushing && s.delaysWill() && !s.peers[broker].gone:
		s.spareWill()
	}
	s.advance(t)
}

func (s *Session) spareWill() {
	if s.ending.dropWill && s.ending.farewell == nil {
		s.ending.farewell = []byte(disconnectPacket)
	}
}

// advanceDrain dismisses the client once nothing waits for an ack. What it sends until it closes is still read.
func (s *Session) advanceDrain(t *turn.Turn) {
	e, in, out := &s.ending, &s.flows[broker], &s.flows[client]
	if s.phase != open || e.dismissed || in.queue.acked.count > 0 || in.flights.count > 0 {
		return
	}
	first := out.queue.head()
	unflushed := out.flights.count > 0 || out.queue.acked.count > 0 || first != nil && first.arrived <= e.drainFrom
	if unflushed && t.Now < e.drainFrom+clientFlushTime {
		return
	}
	s.note(reason.Drain, "")
	s.dismiss(t, reason.Drain)
	s.spareWill()
	e.dismissed, t.End[client], s.until = true, turn.Shut, t.Now+partingTime
}

func (s *Session) drainTimedOut(t *turn.Turn) {
	if s.phase < open {
		s.refuse(t, reason.Drain, "")
		return
	}
	if s.phase == open {
		s.spareWill()
	}
	s.giveUp(t, reason.Drain, "drain_timeout ran out")
}

// drainDueAt is the next moment at which a drain moves on by itself, or zero.
func (s *Session) drainDueAt(now time.Duration) time.Duration {
	if at := s.ending.drainFrom + clientFlushTime; at > now {
		return min(at, s.ending.drainBy)
	}
	return s.ending.drainBy
}
