package session

import (
	"bytes"
	"fmt"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	disconnectPacket = "\xe0\x00"

	// clientFlushTime bounds a flush towards a client.
	clientFlushTime = 5 * time.Second
	// partingTime is how long a peer that was told to go gets to close.
	partingTime = time.Second
	// defaultPatience bounds a flush that makes no progress, where the upstream sets no ack_timeout.
	defaultPatience = time.Minute
	// rivalTime is how long a connection with a backlog is given to turn out to be closed already.
	rivalTime = 250 * time.Millisecond
)

// ending is how a connection is on its way out.
type ending struct {
	farewell   []byte        // the DISCONNECT of the peer that left first, to pass on after its messages
	leftAt     time.Duration // when that peer left
	drainFrom  time.Duration
	drainBy    time.Duration
	rivalUntil time.Duration
	// lastLookUntil is how long the client is read for its DISCONNECT, once the broker has been given up.
	lastLookUntil time.Duration
	reason        reason.Reason
	dismissed     bool // the client has been told of the drain
	dropWill      bool // at the drain
}

// note records why the connection ends. The first cause stands.
func (s *Session) note(r reason.Reason, detail string) {
	if s.ending.reason == reason.None {
		s.ending.reason = r
		s.counters.Closes[r].Add(1)
		s.host.Ending(r, detail)
	}
}

func (s *Session) onDisconnect(t *turn.Turn, from turn.Side, p *packet) error {
	var bye codec.Notice
	if err := bye.Decode(s.peers[from].version, p.Header, p.body()); err != nil {
		return err
	}
	farewell, r := bytes.Clone(p.raw), reason.ClientDisconnected
	if from == broker {
		r = reason.BrokerDisconnected
	} else if l := s.legacy; l != nil {
		expiry := bye.Properties.Number(codec.SessionExpiry, l.expiry)
		if l.expiry == 0 && expiry != 0 {
			return faultf(reason.ProtocolError, "DISCONNECT sets a Session Expiry Interval after a CONNECT without one")
		}
		if len(codec.Properties(nil).WithAll(bye.Properties, codec.SessionExpiry)) > 0 {
			s.droppedProperties(codec.DISCONNECT)
		}
		if l.expiry, farewell = expiry, []byte(disconnectPacket); bye.Code != codeSuccess {
			farewell = nil // only a normal disconnection discards the will [MQTT-3.14.4-3]
		}
	}
	if !s.peers[from.Other()].gone && !s.ending.dismissed {
		s.ending.farewell = farewell
	}
	detail := ""
	if bye.Code != codeSuccess {
		detail = fmt.Sprintf("DISCONNECT %#02x", bye.Code)
	}
	s.leave(t, from, r, detail)
	return nil
}

// leave records that nothing more comes from a peer. What it had sent is flushed first.
func (s *Session) leave(t *turn.Turn, side turn.Side, r reason.Reason, detail string) {
	p := &s.peers[side]
	if p.gone {
		return
	}
	s.note(r, detail)
	if s.peers[side.Other()].gone {
		s.finishClosing(t)
		return
	}
	p.gone = true
	s.dropPartial(side)
	s.abandon(&s.flows[side])
	s.flows[side.Other()].senderGone()
	s.phase, s.until, s.ending.leftAt = flushing, 0, t.Now
	if side == broker {
		p.deaf, t.End[broker], s.until = true, turn.Close, t.Now+clientFlushTime
	} else if s.legacy != nil {
		s.remember(t.Now)
	}
}

// expel throws the client out. What it sent before is still flushed, and its will fires.
func (s *Session) expel(t *turn.Turn, r reason.Reason, detail string) {
	s.note(r, detail)
	s.dismiss(t, r)
	t.End[client] = turn.Close
	s.leave(t, client, r, detail)
}

// dismiss says the last word to the client.
func (s *Session) dismiss(t *turn.Turn, r reason.Reason) {
	p := &s.peers[client]
	if p.version == codec.V5 && !p.gone {
		bye := codec.Notice{Type: codec.DISCONNECT, Code: r.Code(), Properties: explain(r)}
		if len(bye.Properties)+4 > p.accepts {
			bye.Properties = nil
		}
		s.send(t, client, bye.Append(nil, codec.V5))
	}
	p.deaf = true
	s.abandon(&s.flows[client])
}

// Abort ends the connection at once, whatever its state, and frees all its memory.
func (s *Session) Abort(t *turn.Turn, r reason.Reason, detail string) {
	if s.phase < open {
		s.refuse(t, r, detail)
	} else if s.phase < closed {
		s.giveUp(t, r, detail)
	}
	t.End, s.budget.lingering = [2]turn.End{turn.Abort, turn.Abort}, 0
	s.advance(t)
}

// giveUp closes without a flush.
func (s *Session) giveUp(t *turn.Turn, r reason.Reason, detail string) {
	s.note(r, detail)
	s.finishClosing(t)
}

// giveUpOnBroker follows its ack timeout. A DISCONNECT may lie unread behind the client's backlog, so that is read first, and discarded.
func (s *Session) giveUpOnBroker(t *turn.Turn, detail string) {
	if s.note(reason.BrokerAckTimeout, detail); !s.peers[client].paused {
		s.finishClosing(t)
		return
	}
	s.abandon(&s.flows[broker])
	s.ending.lastLookUntil = t.Now + rivalTime
}

// finishClosing tells each peer what it is still owed, and closes.
func (s *Session) finishClosing(t *turn.Turn) {
	if e := &s.ending; e.reason == reason.BrokerDisconnected && !s.peers[client].gone {
		s.send(t, client, e.farewell)
	} else if s.dismiss(t, e.reason); e.reason != reason.BrokerDisconnected {
		s.send(t, broker, e.farewell)
	}
	s.close(t)
}

func (s *Session) close(t *turn.Turn) {
	unrecorded := s.phase >= open && s.legacy != nil && !s.peers[client].gone
	s.phase, s.until, s.opening = closed, 0, nil
	if unrecorded {
		s.remember(t.Now)
	}
	for _, side := range [2]turn.Side{client, broker} {
		s.peers[side].gone, s.peers[side].deaf = true, true
		s.dropPartial(side)
		s.abandon(&s.flows[side])
		s.budget.lingering += t.Unsent[side]
		t.End[side] = max(t.End[side], turn.Close)
	}
}

func (s *Session) dropPartial(side turn.Side) {
	s.commons.buffers.release(s.peers[side].partial)
	s.peers[side].partial = nil
}

// advanceFlush moves on once all that the departed peer sent has been passed to the other.
func (s *Session) advanceFlush(t *turn.Turn) {
	switch {
	case s.peers[broker].gone:
		if s.flows[client].queue.count() == 0 {
			s.finishClosing(t)
		}
	case s.flows[broker].queue.count() > 0, len(s.flows[broker].writing) > 0:
	case s.delaysWill() && s.ending.farewell == nil && s.ending.drainBy == 0:
		s.peers[client].deaf, t.End[client] = true, turn.Close
		s.phase, s.until = willDelay, s.ending.leftAt+seconds(min(s.legacy.willDelay, s.legacy.expiry))
	default:
		s.part(t)
	}
}

func (s *Session) delaysWill() bool {
	return s.legacy != nil && min(s.legacy.willDelay, s.legacy.expiry) > 0
}

// part takes leave of the broker. The client's socket stays until the broker has closed, so that
// a client that waits for the close knows that the broker is done with it.
func (s *Session) part(t *turn.Turn) {
	s.send(t, broker, s.ending.farewell)
	s.peers[broker].deaf, t.End[broker] = true, turn.Shut
	s.phase, s.until = parting, t.Now+partingTime
}

// CancelWill ends a connection whose will is delayed, or would be, without the will, as its client is back.
// One that still looks live is ended only if evenIfLive. It reports whether the connection is now ending.
func (s *Session) CancelWill(t *turn.Turn, evenIfLive bool) bool {
	if !s.delaysWill() || s.phase < open || s.phase > willDelay || s.peers[broker].gone || s.phase == open && !evenIfLive {
		return false
	}
	if s.phase == open {
		s.expel(t, reason.TakenOver, "")
	}
	s.ending.farewell, s.phase, s.until = []byte(disconnectPacket), flushing, 0
	s.advance(t)
	return true
}

// Rival says that a new connection has this one's client identifier. A client's close may lie
// unread behind its backlog, so for a moment the session reads on.
func (s *Session) Rival(t *turn.Turn) {
	if p := &s.peers[client]; !p.gone && s.undelivered() && s.ending.rivalUntil == 0 {
		s.ending.rivalUntil = t.Now + rivalTime
	}
}

func (s *Session) undelivered() bool {
	if s.opening != nil {
		return len(s.opening.early) > 0
	}
	return s.flows[broker].queue.count() > 0 || s.peers[broker].unsent > 0
}

// Live reports whether the client seems to be connected.
func (s *Session) Live() bool { return !s.peers[client].gone }

// Flushing reports whether a takeover could now cut off messages from a client that has closed.
func (s *Session) Flushing() bool {
	c := &s.peers[client]
	left := c.gone || s.opening != nil && (s.opening.clientClosed || c.paused) // there is no reading on before acceptance
	return s.phase != closed && (s.ending.rivalUntil != 0 || left && s.undelivered())
}

// Closed reports whether the session has ended.
func (s *Session) Closed() bool { return s.phase == closed }

// flushGivenUpAt is when a flush to a broker that takes nothing ends, or zero. A limit of sluice's own is no reason to.
func (s *Session) flushGivenUpAt() time.Duration {
	f := &s.flows[broker]
	if s.phase != flushing || s.peers[broker].gone || f.heldBy >= stats.Rate {
		return 0
	}
	return max(f.active, s.ending.leftAt) + s.patience()
}

func (s *Session) patience() time.Duration {
	if s.upstream.AckTimeout > 0 {
		return s.upstream.AckTimeout
	}
	return defaultPatience
}

// phaseTimedOut ends a phase that has had its time.
func (s *Session) phaseTimedOut(t *turn.Turn) {
	switch {
	case s.phase < open:
		s.openingTimedOut(t)
	case s.phase == open && s.peers[client].paused, // dismissed, with more of its messages still to read
		s.phase == parting && t.Unsent[broker] > 0 && t.Now < s.flows[broker].active+s.patience():
		s.until = t.Now + partingTime
	case s.phase == open:
		s.leave(t, client, reason.Drain, "")
	case s.phase == willDelay:
		s.part(t)
	default:
		s.finishClosing(t)
	}
}
