package lag

import (
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

const (
	// slowLink, in bytes a second, is what a large QoS 0 message is allowed on its way to the broker.
	slowLink = 128 << 10
	// missedMemory is how long a missed message is remembered.
	missedMemory = time.Minute
)

// Log is the messages that the broker has been sent for one subscriber, and has not delivered.
// The zero value is empty, and has no room until it grows.
type Log struct {
	slots   slots
	lists   [states]list
	streams []int32 // the last entry of each stream, in chains by its hash
	free    int32
	serial  uint32

	holding       credit.Amount // the due entries that have a weight
	passedExcused int32
	excusedUntil  time.Duration // what was sent up to then is excused
	unlogged      unlogged
	evidence      evidence
	counts        Counts
}

// Message is what a log is told of a message that has gone to the broker.
type Message struct {
	// Fingerprint stands for the topic and the payload.
	Fingerprint uint64
	// Stream stands for the messages whose order the subscriber is promised. Zero is none.
	Stream uint32
	Size   int
	// Weight is how many bytes it counts as while it is due. Zero says that no publisher waits for it.
	Weight int
	// QoS is as the broker gets it. Above 0 the message is not taken until Answered says so.
	QoS byte
	// Kept says that the broker would keep it for the subscriber while that is away.
	Kept bool
	// Excused says that it may well never come, so that it is not to be counted as missed.
	Excused bool
	// Protected says that the subscriber is promised it, so that it may hold publishers for long.
	Protected bool
}

// Ref names a message for Answered. It stays safe to use when the message has left the log.
type Ref struct {
	slot   int32 // zero if the message was not logged
	serial uint32
}

// Counts is what has become of messages that were not delivered.
type Counts struct {
	// Released messages held publishers back, and were passed. One of them may still come, or be missed.
	Released int64
	Missed   int64
	// Found messages were counted as missed, and have come after all.
	Found int64
}

// TakeCounts returns the counts since it was last called.
func (l *Log) TakeCounts() Counts {
	counts := l.counts
	l.counts = Counts{}
	return counts
}

// Full reports whether the next message would take the place of a missed one, or else would only be counted.
func (l *Log) Full() bool { return l.free == 0 }

// Capacity is how many messages fit.
func (l *Log) Capacity() int { return len(l.streams) }

// Memory is the bytes that the log takes. Grow doubles it.
func (l *Log) Memory() int { return l.Capacity() * slotSize }

// Grow doubles the capacity of a full log.
func (l *Log) Grow() {
	size := max(2*l.Capacity(), 2)
	old := l.slots
	l.slots = make(slots, size+1)
	copy(l.slots, old)
	for i := size; i >= max(len(old), 1); i-- {
		l.release(int32(i))
	}
	for s := range states {
		l.lists[s].rehash(l.slots, size)
	}
	l.streams = make([]int32, size)
	for i := range old {
		if l.slots[i].endsStream {
			l.endStreamAt(int32(i))
		}
	}
}

// Shrink frees the log's memory. What was in it is only counted from then on.
func (l *Log) Shrink() {
	l.Forget(math.MaxInt64)
	for _, from := range [2]*list{&l.lists[passed], &l.lists[due]} {
		from.each(l.slots, func(i int32) bool {
			e := &l.slots[i]
			l.unlogged.add(e.sentAt, 0, l.isExcused(e))
			l.remove(i)
			return true
		})
	}
	l.slots = nil
	l.streams = nil
	l.lists = [states]list{}
	l.free = 0
}

// streamLink returns the reference to a stream's last entry, or else the end of the chain that would have it.
func (l *Log) streamLink(stream uint32) *int32 {
	link := &l.streams[stream&uint32(len(l.streams)-1)]
	for *link != 0 && l.slots[*link].stream != stream {
		link = &l.slots[*link].nextStream
	}
	return link
}

// endStreamAt makes an entry the last of its stream, and returns the one that was, or 0.
func (l *Log) endStreamAt(i int32) (previous int32) {
	e := &l.slots[i]
	link := l.streamLink(e.stream)
	previous = *link
	e.nextStream = l.slots[previous].nextStream
	l.slots[previous].endsStream = false
	e.endsStream = true
	*link = i
	return previous
}

func (l *Log) release(i int32) {
	l.slots[i].serial = 0
	l.slots[i].byAge.younger = l.free
	l.free = i
}

// Add enters a message that has just gone to the broker.
func (l *Log) Add(now time.Duration, m *Message) Ref {
	if l.Full() && l.lists[missed].count > 0 {
		l.remove(l.lists[missed].oldest)
	}
	if l.Full() {
		l.unlogged.add(now, m.Weight, m.Excused)
		return Ref{}
	}
	i := l.free
	e := &l.slots[i]
	l.free = e.byAge.younger
	l.serial = max(l.serial+1, 1)
	*e = entry{
		fingerprint: m.Fingerprint, sentAt: now, serial: l.serial, stream: m.Stream,
		weight: uint32(m.Weight), qos: m.QoS, kept: m.Kept, excused: m.Excused, protected: m.Protected,
	}
	if m.Stream != 0 {
		e.previous = l.endStreamAt(i)
	}
	if m.QoS == 0 {
		e.takenAt = now
		e.uploadTime = uint8(min(m.Size/slowLink, math.MaxUint8))
	}
	if twin := l.lists[due].find(l.slots, m.Fingerprint); twin != 0 {
		l.slots[twin].hasTwin = true
		e.hasTwin = true
	}
	l.lists[due].add(l.slots, i)
	l.holding = l.holding.Plus(e.amount())
	return Ref{slot: i, serial: e.serial}
}

// amount is what a due entry adds to Holding.
func (e *entry) amount() credit.Amount {
	if e.weight == 0 {
		return credit.Amount{}
	}
	return credit.Of(1, int(e.weight))
}

// unlist takes an entry out of the list that it is in.
func (l *Log) unlist(i int32) {
	e := &l.slots[i]
	l.lists[e.state].remove(l.slots, i)
	switch {
	case e.state == due:
		l.holding = l.holding.Minus(e.amount())
	case e.state == passed && e.excused:
		l.passedExcused--
	}
}

// move makes an entry passed or missed.
func (l *Log) move(now time.Duration, i int32, to state) {
	l.unlist(i)
	e := &l.slots[i]
	e.state = to
	e.passedAt = now
	l.lists[to].add(l.slots, i)
	if to == passed && e.excused {
		l.passedExcused++
	}
}

func (l *Log) remove(i int32) {
	l.unlist(i)
	e := &l.slots[i]
	if e.endsStream {
		*l.streamLink(e.stream) = e.nextStream
		e.endsStream = false
	}
	l.release(i)
}

// Outcome is how the exchange of a QoS 1 or 2 message with the broker has ended.
type Outcome uint8

// The outcomes.
const (
	Taken   Outcome = iota
	Refused         // its sender was told so
	Unknown         // it was written off, or its connection has ended
)

// Answered follows the end of a QoS 1 or 2 message's exchange with the broker.
func (l *Log) Answered(now time.Duration, ref Ref, outcome Outcome) {
	if ref.slot == 0 {
		l.unlogged.answered(outcome)
		return
	}
	if int(ref.slot) >= len(l.slots) || l.slots[ref.slot].serial != ref.serial {
		return // its delivery was quicker than its ack
	}
	e := &l.slots[ref.slot]
	e.takenAt = max(now, e.sentAt)
	isPassed := e.state != due
	switch {
	case outcome == Refused, outcome == Unknown && isPassed:
		l.remove(ref.slot)
	case outcome == Unknown:
		e.excused = true
	}
}

// Delivery is the message that a delivery was found to be.
type Delivery struct {
	SentAt time.Duration
	// Weight is what it counted as in Holding, which is zero if it had been passed.
	Weight int
}

// Deliver removes the message with a fingerprint, if there is one. A stored copy is a retained message that
// a SUBSCRIBE has brought. It may have gone ahead of any queue, so it shows nothing about other messages.
func (l *Log) Deliver(now time.Duration, fingerprint uint64, isStoredCopy bool) (d Delivery, found bool) {
	// A due message is preferred, or one lost heartbeat would be found again in each that follows it.
	var i int32
	for s := due; i == 0 && s < states; s++ {
		i = l.lists[s].find(l.slots, fingerprint)
	}
	if i == 0 || (isStoredCopy && l.slots[i].state == missed) {
		return Delivery{}, false
	}
	e := &l.slots[i]
	if e.hasTwin && l.unlogged.mayPrecede(e.sentAt) {
		return l.DeliverUnlogged(now)
	}
	d.SentAt = e.sentAt
	switch {
	case e.state == due:
		d.Weight = int(e.weight)
	case e.takenAt != 0 && e.takenAt <= e.passedAt: // or it was passed for want of an answer, which shows no disorder
		l.evidence.cameLate(now, e)
	}
	if e.state == missed {
		l.counts.Found++
	}
	if !isStoredCopy {
		l.evidence.delivered(now, e.sentAt)
		l.passStream(now, e)
	}
	isTwinExcused := e.excused && e.hasTwin
	l.remove(i)
	if isTwinExcused {
		l.excuseDue(fingerprint)
	}
	return d, true
}

// excuseDue excuses a due message whose delivery may have been put down to an excused twin, as a resend's is to its first copy.
func (l *Log) excuseDue(fingerprint uint64) {
	if i := l.lists[due].find(l.slots, fingerprint); i != 0 {
		l.slots[i].excused = true
	}
}

// Forget frees the messages that were missed more than a minute ago.
func (l *Log) Forget(now time.Duration) {
	for l.Remembers() && l.slots[l.lists[missed].oldest].passedAt <= now-missedMemory {
		l.remove(l.lists[missed].oldest)
	}
}

// Remembers reports whether the log would know a missed message, should it come after all.
func (l *Log) Remembers() bool { return l.lists[missed].count > 0 }

// ExcuseAll says that nothing which has been sent so far is to be counted as missed, as the subscriber may no longer be owed it.
func (l *Log) ExcuseAll(now time.Duration) {
	l.excusedUntil = now
	l.unlogged.excused = l.unlogged.count
}

func (l *Log) isExcused(e *entry) bool { return e.excused || e.sentAt <= l.excusedUntil }

// Left follows the end of the subscriber's connection, on which it left some deliveries unacknowledged.
// The broker forgets what it does not keep, and will send those again.
//
// A device may never stay for ProofTime, so the evidence that there is must do.
func (l *Log) Left(now time.Duration, unacknowledged int64) {
	l.missBefore(now, max(l.evidence.oldestLately(now)-orderMargin, l.evidence.dryBefore), now)
	for s := range states {
		l.lists[s].each(l.slots, func(i int32) bool {
			if !l.slots[i].kept {
				l.remove(i)
			}
			return true
		})
	}
	l.AddUnlogged(now, now, unacknowledged)
	l.unlogged.excused += unacknowledged
	l.evidence = evidence{}
}

// Holding is the due messages for which publishers wait, by their weight.
func (l *Log) Holding() credit.Amount { return l.holding.Plus(l.unlogged.holding) }

// Due is how many messages are still expected.
func (l *Log) Due() int64 { return int64(l.lists[due].count) + l.unlogged.due() }

// Outstanding is how many messages are due, or are passed and may yet be counted as missed.
func (l *Log) Outstanding() int64 {
	return int64(l.lists[due].count+l.lists[passed].count-l.passedExcused) + l.unlogged.count
}

// Empty reports whether there is nothing to deliver or to judge.
func (l *Log) Empty() bool {
	return l.lists[due].count == 0 && l.lists[passed].count == 0 && l.unlogged.count == 0
}

// DueSince is when the oldest due message was sent, or zero.
func (l *Log) DueSince() time.Duration {
	since := l.firstSent(&l.lists[due])
	if l.unlogged.due() > 0 && (since == 0 || l.unlogged.first < since) {
		return l.unlogged.first
	}
	return since
}

// PassedSince is about when the oldest passed message was sent, or zero.
func (l *Log) PassedSince() time.Duration {
	if l.lists[passed].count == 0 && l.unlogged.count > 0 && l.unlogged.passed {
		return l.unlogged.first
	}
	return l.firstSent(&l.lists[passed])
}

func (l *Log) firstSent(of *list) time.Duration {
	if of.count == 0 {
		return 0
	}
	return l.slots[of.oldest].sentAt
}
