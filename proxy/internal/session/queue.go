package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// fate is what becomes of a message when its turn comes.
type fate uint8

const (
	deliver fate = iota
	resend       // a retransmission that the policy lets pass
	skip         // sluice acknowledges it, and the receiver never sees it
	reject       // sluice answers it with an error
)

// message is a PUBLISH on its way through, already in the form that its receiver gets.
type message struct {
	identity
	expires time.Duration // zero is never
	sendQoS byte
	fate    fate
	drop    stats.Drop // why, if it is skipped
}

// held is a message that has to wait.
type held struct {
	message
	packet  []byte
	next    *held
	arrived time.Duration
	order   uint64
}

// heldOverhead is about what a held message costs besides its packet.
const heldOverhead = 112

type line struct {
	first, last *held
	count       int
	bytes       int
}

// queue holds messages in arrival order. QoS 0 stands in a line of its own, so that it can overtake.
type queue struct {
	unacked, acked line
	newest         map[uint16]*held // by identifier, copies aside
	arrivals       uint64
}

func (q *queue) line(m *held) *line {
	if m.qos == 0 {
		return &q.unacked
	}
	return &q.acked
}

func (q *queue) push(m *held) {
	q.arrivals++
	m.order = q.arrivals
	l := q.line(m)
	if l.first == nil {
		l.first = m
	} else {
		l.last.next = m
	}
	l.last, l.count, l.bytes = m, l.count+1, l.bytes+len(m.packet)
	if m.qos > 0 && m.fate != resend {
		if q.newest == nil {
			q.newest = map[uint16]*held{}
		}
		q.newest[m.id] = m
	}
}

// pop removes a message that is first in its line.
func (q *queue) pop(m *held) {
	l := q.line(m)
	l.first, l.count, l.bytes = m.next, l.count-1, l.bytes-len(m.packet)
	if l.first == nil {
		l.last = nil
	}
	if m.qos > 0 && q.newest[m.id] == m {
		delete(q.newest, m.id)
	}
}

// head returns the message that arrived first, or nil.
func (q *queue) head() *held {
	a, b := q.unacked.first, q.acked.first
	if a == nil || b != nil && b.order < a.order {
		return b
	}
	return a
}

func (q *queue) find(id uint16) *held {
	if q.acked.count == 0 {
		return nil
	}
	return q.newest[id]
}

func (q *queue) count() int  { return q.unacked.count + q.acked.count }
func (q *queue) bytes() int  { return q.unacked.bytes + q.acked.bytes }
func (q *queue) memory() int { return q.bytes() + q.count()*heldOverhead }
