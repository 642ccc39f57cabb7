package flow

import (
	"encoding/binary"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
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

func (f fate) reachesReceiver() bool { return f == deliver || f == resend }

// message is a PUBLISH on its way through, already in the form that its receiver gets.
type message struct {
	flights.Identity
	expires     time.Duration // zero is never
	tail        *tail         // nil unless it streams
	size        uint32        // of its packet between sluice and the broker, whichever way it goes
	payloadSize uint32        // towards the broker, with its tail
	sendQoS     byte
	fate        fate
	drop        stats.Drop // why, if it is skipped
}

func (m *message) skip(why stats.Drop) {
	m.fate = skip
	m.drop = why
}

// held is a message that has to wait.
type held struct {
	message
	packet  []byte
	next    *held
	arrived time.Duration
	order   uint64
}

// topic points into the packet. It is nil for a message that has none, as it will not be sent.
func (m *held) topic() []byte {
	header, err := codec.ReadHeader(m.packet)
	if err != nil {
		return nil
	}
	body := m.packet[header.Len:]
	return body[2:][:binary.BigEndian.Uint16(body)]
}

// content points into the packet. It is empty for a message that will not be sent.
func (m *held) content() backpressure.Content {
	if m.packet == nil {
		return backpressure.Content{}
	}
	inPacket := max(int(m.payloadSize)-m.tail.length(), 0)
	return backpressure.Content{Topic: m.topic(), Payload: m.packet[len(m.packet)-inPacket:], PayloadSize: int(m.payloadSize)}
}

// memory is what a held message costs: its packet, itself, and its entry in the table by identifier.
func (m *held) memory() int { return cap(m.packet) + 128 }

// line is a list of held messages.
type line struct {
	first, last *held
	count       int
	bytes       int
	memory      int
}

// queue holds messages in arrival order. QoS 0 stands in a line of its own, so that it can overtake.
type queue struct {
	qos0, qos12 line
	newest      map[uint16]*held // by identifier, copies aside
	arrivals    uint64
}

func (q *queue) line(m *held) *line {
	if m.QoS == 0 {
		return &q.qos0
	}
	return &q.qos12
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
	l.last = m
	l.count++
	l.bytes += len(m.packet)
	l.memory += m.memory()
	if m.QoS > 0 && m.fate != resend {
		if q.newest == nil {
			q.newest = map[uint16]*held{}
		}
		q.newest[m.ID] = m
	}
}

// pop removes a message that is first in its line.
func (q *queue) pop(m *held) {
	l := q.line(m)
	l.first = m.next
	l.count--
	l.bytes -= len(m.packet)
	l.memory -= m.memory()
	if l.first == nil {
		l.last = nil
	}
	if m.QoS > 0 && q.newest[m.ID] == m {
		delete(q.newest, m.ID)
	}
	// A map never shrinks, so one that may have grown is given up with its last entry.
	const smallMap = 1024
	if q.count() == 0 && q.arrivals > smallMap {
		*q = queue{}
	}
}

// head returns the message that arrived first, or nil.
func (q *queue) head() *held {
	switch {
	case q.qos0.first == nil:
		return q.qos12.first
	case q.qos12.first != nil && q.qos12.first.order < q.qos0.first.order:
		return q.qos12.first
	}
	return q.qos0.first
}

func (q *queue) find(id uint16) *held {
	if q.qos12.count == 0 {
		return nil
	}
	return q.newest[id]
}

func (q *queue) count() int  { return q.qos0.count + q.qos12.count }
func (q *queue) bytes() int  { return q.qos0.bytes + q.qos12.bytes }
func (q *queue) memory() int { return q.qos0.memory + q.qos12.memory }
