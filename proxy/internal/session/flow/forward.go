package flow

import (
	"bytes"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow/flights"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

const (
	// SocketSlack is how much may wait for a socket before messages wait in the queue instead,
	// where acks can overtake them.
	SocketSlack = 64 << 10
	// maxTurnOutput keeps a long queue from holding up the other connections of an event loop.
	maxTurnOutput = 1 << 20
)

// Offer forwards a message that has just arrived in packet, or holds it. behind is how many bytes were read behind that packet.
func (f *Flow) Offer(t *turn.Turn, a *Arrival, packet *peer.Packet, behind int) {
	m := &a.message
	p := &a.Publish
	if m.sendQoS < m.QoS && m.fate == deliver {
		f.counters().Lowered.Add(1)
		f.trace(t, tracing.Lowered, "", &m.Identity, p.Topic)
	}
	if f.subscriber != nil && m.fate != resend {
		m.size = uint32(packet.Size())
		m.Token = f.subscriber.Arrived(t.Now, &a.asDelivered, a.retain)
	}
	content := a.content()
	raw := packet.Raw
	if a.changed || m.tail != nil {
		raw = nil
	}
	size := len(raw)
	if raw == nil {
		size = p.Size(f.receiver.Version)
	}
	if f.to == broker {
		m.size = uint32(m.tail.sizeWith(size))
		m.payloadSize = uint32(content.PayloadSize)
		if m.QoS > 0 && m.fate != resend {
			f.backlog.OnMessage(t.Now, f.Outstanding())
		}
	}
	if m.tail != nil {
		m.tail.wanted = m.fate.reachesReceiver()
		m.tail.message = new(*m)
	}
	waitsFor := f.heldBy
	isFirst := f.queue.count() == 0
	if isFirst || f.mayOvertake(m) {
		waitsFor = f.acquire(t, m, &content, size, behind)
		if waitsFor == limit.None {
			f.forward(t, m, p, raw)
			return
		}
		if isFirst {
			f.heldBy = waitsFor
		}
	}
	f.hold(t, m, p, raw, size, waitsFor, behind == 0)
}

// hold puts a message in the queue, or drops it if it is QoS 0 and the policy says so. alone says that nothing came behind it.
func (f *Flow) hold(t *turn.Turn, m *message, p *codec.Publish, raw []byte, size int, waitsFor limit.Limit, alone bool) {
	if m.QoS == 0 && f.DropsQoS0() && f.queue.memory()+t.Unsent[f.to] >= f.Buffer() {
		f.drop(t, m, stats.BufferFull) // it has no tail, as a message that may be dropped does not stream
		return
	}
	f.startExpiry(t.Now, m, p)
	waiting := &held{message: *m, arrived: t.Now}
	switch {
	case !m.fate.reachesReceiver():
	case raw == nil:
		waiting.packet = p.Append(make([]byte, 0, size), f.receiver.Version)
	default:
		waiting.packet = bytes.Clone(raw)
	}
	if m.tail != nil {
		m.tail.message = &waiting.message
	}
	f.queue.push(waiting)
	f.backlog.OnHeld(t.Now, alone, f.queue.count())
	f.counters().Delayed[waitsFor].Add(1)
	f.trace(t, tracing.Held, waitsFor.String(), &m.Identity, p.Topic)
}

// startExpiry counts down the Message Expiry Interval of a message that is held between two MQTT 5 peers [MQTT-3.3.2-6].
func (f *Flow) startExpiry(now time.Duration, m *message, p *codec.Publish) {
	bothV5 := f.sender.IsV5() && f.receiver.IsV5()
	mayHaveArrived := m.QoS == 2 && m.Dup // [MQTT-4.3.3-7]
	replacesRetained := p.Retain && f.to == broker
	mustArrive := mayHaveArrived || replacesRetained
	if !bothV5 || mustArrive || m.fate != deliver {
		return
	}
	if interval := p.Properties.Number(codec.MessageExpiry, 0); interval != 0 && m.expires == 0 {
		m.expires = now + peer.Seconds(interval)
	}
}

// mayOvertake reports whether a message need not stand behind those that are held.
func (f *Flow) mayOvertake(m *message) bool {
	switch {
	case m.QoS == 0 && m.fate == deliver:
		return f.queue.qos0.count == 0 && f.qos0MayOvertake() && m.tail == nil
	case m.QoS == 0:
		return true // nobody will see it, and it has no ack
	}
	return m.fate == resend && f.queue.find(m.ID) == nil // its original has left
}

// qos0MayOvertake reports whether QoS 0 may overtake now, which it does only past a wait for credit.
func (f *Flow) qos0MayOvertake() bool {
	return f.limits.QoS0 == policy.QoS0Pass && !f.env.Observing() && f.heldBy.WaitsForCredit()
}

// repeatsFlight reports whether a message is a resend whose original is in flight.
func (f *Flow) repeatsFlight(m *message) bool {
	if m.fate != resend {
		return false
	}
	fl := f.flights.Find(m.ID)
	return fl != nil && fl.RepeatedBy(&m.Identity)
}

// acquire returns the limit that a message must wait for, or takes what it needs from all of them.
func (f *Flow) acquire(t *turn.Turn, m *message, content *backpressure.Content, size, behind int) limit.Limit {
	topic := content.Topic
	if f.outgoing != nil {
		return limit.SlowReader
	}
	size = m.tail.sizeWith(size)
	needsCredit := m.sendQoS > 0
	if m.QoS > 0 {
		switch {
		case f.flightsOutgrown():
			return limit.Window
		case f.flights.Find(m.ID) == nil:
		case f.repeatsFlight(m):
			needsCredit = false // its original holds it
		default:
			return limit.Identifier
		}
	}
	switch {
	case !m.fate.reachesReceiver():
		return limit.None
	case needsCredit && !f.windowAdmits(m.sendQoS):
		return limit.Window
	case !f.socketHasRoom(t):
		return limit.SlowReader
	}
	withinRate := false
	if rate := f.rate(); rate != nil {
		wait := rate.Wait(f.env.Wall(t.Now), size)
		switch {
		case wait == 0:
			withinRate = true
		case f.env.Observing():
			f.observe(t, m, topic, limit.Rate)
		default:
			f.retryAt = t.Now + wait
			return limit.Rate
		}
	}
	if f.shared != nil {
		sent := backpressure.Message{Content: *content, ID: m.ID, QoS: m.sendQoS, Repeats: m.sendQoS > 0 && !needsCredit, MayHaveArrived: m.sendQoS == 2 && m.Dup}
		met := f.shared.Take(t.Now, f.request(size, behind, needsCredit), sent)
		switch {
		case met == limit.None:
		case f.env.Observing():
			f.observe(t, m, topic, met)
		default:
			return met
		}
	}
	if withinRate {
		f.rate().Take(f.env.Wall(t.Now), size)
	}
	if needsCredit && f.env.Observing() && f.policyWindowIsFull(m.sendQoS) {
		f.observe(t, m, topic, limit.Window)
	}
	return limit.None
}

// observe notes a limit that would have held a message, but for observe mode.
func (f *Flow) observe(t *turn.Turn, m *message, topic []byte, met limit.Limit) {
	f.env.Observe(met)
	f.observedBy = met
	f.observedAt = t.Now
	f.trace(t, tracing.Observed, met.String(), &m.Identity, topic)
}

func (f *Flow) socketHasRoom(t *turn.Turn) bool {
	return t.Unsent[f.to] < SocketSlack && len(t.Out[f.to]) < maxTurnOutput
}

// forward sends a message that has acquired what it needs, or answers it if it is not to be sent. One of p and raw may be nil.
func (f *Flow) forward(t *turn.Turn, m *message, p *codec.Publish, raw []byte) {
	f.activeAt = t.Now
	if m.QoS > 0 {
		f.requests.ForgetRefusal(m.ID)
	}
	if !m.fate.reachesReceiver() {
		f.discardTail(m.tail)
		f.answerUnsent(t, m)
		return
	}
	start := len(t.Out[f.to])
	f.write(t, m, p, raw)
	if m.tail != nil {
		f.beginTail(t, m, start)
	}
	f.tally.Sent(m.sendQoS)
	if f.subscriber != nil && m.QoS == 0 {
		f.subscriber.Written(m.Token, int(m.size), len(t.Out[f.to])+m.tail.length())
	}
	originalInFlight := m.fate == resend && f.flights.Find(m.ID) != nil
	if m.QoS == 0 || originalInFlight {
		return
	}
	fl := f.flights.Add(&m.Identity, m.size)
	fl.Local = m.sendQoS < m.QoS
	if m.sendQoS > 0 {
		f.takeCredit(fl)
		if f.shared != nil {
			f.startBooking(fl)
		}
	}
	if m.tail == nil {
		f.awaitAnswer(t.Now, fl)
	}
	if fl.Released && !fl.Local { // its PUBREL came while it was held
		release := codec.Ack{Type: codec.PUBREL, ID: m.ID}
		t.Out[f.to] = release.Append(t.Out[f.to], f.receiver.Version)
	}
}

// awaitAnswer follows the last byte of a QoS 1 or 2 message.
func (f *Flow) awaitAnswer(now time.Duration, fl *flights.Flight) {
	if !fl.Credit { // it was lowered to QoS 0
		f.writing = append(f.writing, fl.ID)
		return
	}
	f.flights.StartAckTimer(fl, now)
	if fl.Booked && f.bookingDueAt == 0 {
		f.bookingDueAt = now + bookingTime
	}
}

// write puts a message in the output. One of p and raw may be nil.
func (f *Flow) write(t *turn.Turn, m *message, p *codec.Publish, raw []byte) {
	changesAtSending := f.aliases() != nil || m.expires != 0
	switch {
	case changesAtSending && f.receiver.IsV5():
		f.writeChanged(t, m, p, raw)
	case raw != nil:
		t.Out[f.to] = append(t.Out[f.to], raw...)
	default:
		t.Out[f.to] = p.Append(t.Out[f.to], f.receiver.Version)
	}
}

// writeChanged adds what is known only at sending: the time that a message has left, and its Topic Alias.
func (f *Flow) writeChanged(t *turn.Turn, m *message, p *codec.Publish, raw []byte) {
	var final codec.Publish
	if p != nil {
		final = *p
	} else {
		h, _ := codec.ReadHeader(raw)
		_ = final.Decode(codec.V5, h, raw[h.Len:]) // it was checked on arrival
	}
	if m.expires != 0 {
		secondsLeft := uint32((m.expires - t.Now + time.Second - 1) / time.Second)
		if secondsLeft != final.Properties.Number(codec.MessageExpiry, 0) {
			final.Properties = final.Properties.Without(codec.MessageExpiry).WithNumber(codec.MessageExpiry, secondsLeft)
		}
	}
	if aliases := f.aliases(); aliases != nil {
		size := final.Size(codec.V5)
		tailSize := m.tail.sizeWith(size) - size
		aliases.Apply(&final, aliases.maximum, f.receiver.Accepts-tailSize)
	}
	t.Out[f.to] = final.Append(t.Out[f.to], codec.V5)
}

// ForwardHeld forwards held messages, in order, until one has to wait.
func (f *Flow) ForwardHeld(t *turn.Turn) {
	if !f.isIdle() {
		f.forwardHeld(t)
	}
}

func (f *Flow) forwardHeld(t *turn.Turn) {
	f.forwardTail(t)
	f.heldBy = limit.None
	f.qos0HeldBy = limit.None
	for f.heldBy == limit.None && f.queue.count() > 0 {
		f.heldBy = f.tryHeld(t, f.queue.head())
	}
	for f.qos0HeldBy == limit.None && f.queue.qos0.count > 0 && f.qos0MayOvertake() {
		f.qos0HeldBy = f.tryHeld(t, f.queue.qos0.first)
	}
}

// tryHeld takes a held message out of the queue, or returns what it still waits for.
func (f *Flow) tryHeld(t *turn.Turn, m *held) limit.Limit {
	if m.tail != nil && m.tail.cut {
		f.dequeue(m)
		return limit.None
	}
	if m.expires != 0 && m.expires <= t.Now {
		m.skip(stats.Expired)
		m.expires = 0
	}
	if m.fate == resend && m.QoS == 2 && !f.repeatsFlight(&m.message) {
		// Once its original is released, the receiver would take the copy for a new message.
		f.dequeue(m)
		f.countStripped()
		f.trace(t, tracing.Stripped, "", &m.Identity, m.topic())
		return limit.None
	}
	content := m.content()
	waitsFor := f.acquire(t, &m.message, &content, len(m.packet), 0)
	if waitsFor == limit.Identifier && f.identifierIsOverdue(t.Now, m) {
		f.freeIdentifier(t, m)
		waitsFor = f.acquire(t, &m.message, &content, len(m.packet), 0)
	}
	switch {
	case waitsFor == limit.Identifier && f.identifierNeverFree(m.ID):
		f.dequeue(m)
		f.discardTail(m.tail)
		f.CountUnflushed(1)
		f.trace(t, tracing.Dropped, stats.Unflushed.String(), &m.Identity, m.topic())
		return limit.None
	case waitsFor == limit.None:
		f.dequeue(m)
		f.counters().HoldTime.Add(t.Now-m.arrived, 1)
		f.forward(t, &m.message, nil, m.packet)
		f.forwardTail(t)
	}
	return waitsFor
}

func (f *Flow) dequeue(m *held) {
	f.queue.pop(m)
	f.backlog.OnDeparted(f.queue.count())
}

// drop counts a message that the receiver will not be sent.
func (f *Flow) drop(t *turn.Turn, m *message, cause stats.Drop) {
	f.trace(t, tracing.Dropped, cause.String(), &m.Identity, nil)
	f.countDropped(cause, 1)
	if f.subscriber != nil && m.QoS == 0 { // any other is finished by its ack
		f.subscriber.Dropped(m.Token)
	}
}

// identifierNeverFree reports whether an identifier in use waits for the PUBREL of a sender that is gone.
// The receiver would take a new message with it for a copy of the old.
func (f *Flow) identifierNeverFree(id uint16) bool {
	fl := f.flights.Find(id)
	return f.sender.ReadClosed() && fl.GotPubrec && !fl.Released
}
