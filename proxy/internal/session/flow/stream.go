package flow

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// A large message need not be in memory all at once. Once its topic and properties have come, it goes through all the
// steps of any other message, with the start of its payload. The rest is its tail, which follows it as it arrives.

// streamBookingTime is how long a message that is still arriving may hold shared credit.
const streamBookingTime = 50 * time.Millisecond

// tail is the part of a message's payload that had not arrived when the message was handled.
type tail struct {
	size    int
	missing int      // how much is still to arrive
	chunks  [][]byte // what has arrived and waits
	wanted  bool     // if not, it is discarded as it arrives
	cut     bool     // its sender went before it was whole

	message      *message // whose fingerprint is known only at the end
	topicHash    uint64
	payload      maphash.Hash
	bookingUntil time.Duration
}

// length is the tail's size. tl may be nil.
func (tl *tail) length() int {
	if tl == nil {
		return 0
	}
	return tl.size
}

// sizeWith is the size of a packet once its tail is counted in. tl may be nil.
func (tl *tail) sizeWith(size int) int {
	if tl == nil {
		return size
	}
	remaining := size - 2
	for codec.PacketSize(remaining) > size {
		remaining--
	}
	return codec.PacketSize(remaining + tl.size)
}

// CanStream reports whether the flow can take a message without the rest of its payload.
func (f *Flow) CanStream(start *codec.Publish) bool {
	if f.mayRepeat(start) { // that is told by its whole content
		return false
	}
	return start.QoS > 0 || f.limits.QoS0 == policy.QoS0Pause // or else it may have to overtake, or to be dropped
}

// AwaitsTail reports whether the sender's next bytes are the rest of a message's payload.
func (f *Flow) AwaitsTail() bool { return f.arriving != nil }

// isSendingTail reports whether the receiver has had only a part of a message.
func (f *Flow) isSendingTail() bool { return !f.isIdle() && f.outgoing != nil }

// expectTail has the next bytes of a sender taken as the rest of a message's payload.
func (f *Flow) expectTail(size int, start *codec.Publish) *tail {
	tl := &tail{size: size, missing: size}
	tl.topicHash = f.env.BeginFingerprint(start.Topic, &tl.payload)
	_, _ = tl.payload.Write(start.Payload) // it never fails
	f.arriving = tl
	return tl
}

// ReceiveTail takes what belongs to the arriving tail off the front of data.
func (f *Flow) ReceiveTail(t *turn.Turn, data []byte) (rest []byte) {
	tl := f.arriving
	n := min(tl.missing, len(data))
	piece := data[:n]
	tl.missing -= n
	if tl.missing == 0 {
		f.arriving = nil
	}
	if !tl.wanted {
		return data[n:]
	}
	if tl.message.QoS == 1 {
		_, _ = tl.payload.Write(piece)
		f.noteFingerprint(tl)
	}
	if tl == f.outgoing && len(tl.chunks) == 0 && f.socketHasRoom(t) {
		f.receiver.ContinueOutput(t, piece)
		f.activeAt = t.Now
	} else {
		f.keepPiece(tl, piece)
	}
	f.forwardTail(t)
	return data[n:]
}

func (f *Flow) noteFingerprint(tl *tail) {
	if tl.missing > 0 {
		return
	}
	tl.message.Hash = tl.topicHash + tl.payload.Sum64()
	if tl == f.outgoing {
		f.flights.Find(tl.message.ID).Hash = tl.message.Hash
	}
}

// keepPiece copies a piece of a tail. Small pieces share a chunk, so that they cost no more than is counted.
func (f *Flow) keepPiece(tl *tail, piece []byte) {
	if last := len(tl.chunks) - 1; last >= 0 && len(piece) <= cap(tl.chunks[last])-len(tl.chunks[last]) {
		tl.chunks[last] = append(tl.chunks[last], piece...)
		return
	}
	const smallestChunk = 1 << 10
	chunk := slices.Grow([]byte(nil), max(len(piece), smallestChunk))
	tl.chunks = append(tl.chunks, append(chunk, piece...))
	f.tailMemory += cap(chunk)
}

// discardTail frees a tail that will not be sent. tl may be nil.
func (f *Flow) discardTail(tl *tail) {
	if tl == nil {
		return
	}
	for _, chunk := range tl.chunks {
		f.tailMemory -= cap(chunk)
	}
	tl.chunks = nil
	tl.wanted = false
}

// beginTail follows the writing of a message's start, which lies in the output from start on as a whole, short packet.
func (f *Flow) beginTail(t *turn.Turn, m *message, start int) {
	tl := m.tail
	header, _ := codec.ReadHeader(t.Out[f.to][start:])
	header.Remaining += tl.size
	t.Out[f.to] = slices.Replace(t.Out[f.to], start, start+header.Len, header.Append(nil)...)
	f.TraceOutput(t)
	f.receiver.BeginOutput(t)
	f.outgoing = tl
	if f.shared == nil || m.sendQoS == 0 {
		return
	}
	tl.bookingUntil = t.Now + bookingTime
	if tl.missing > 0 {
		tl.bookingUntil = t.Now + streamBookingTime
	}
}

// forwardTail writes as much of the outgoing tail as the socket has room for. The receiver owes its answer from the last byte on.
func (f *Flow) forwardTail(t *turn.Turn) {
	tl := f.outgoing
	if tl == nil {
		return
	}
	for len(tl.chunks) > 0 && f.socketHasRoom(t) {
		f.receiver.ContinueOutput(t, tl.chunks[0])
		f.tailMemory -= cap(tl.chunks[0])
		tl.chunks[0] = nil
		tl.chunks = tl.chunks[1:]
		f.activeAt = t.Now
	}
	if len(tl.chunks) > 0 || tl.missing > 0 {
		return
	}
	f.receiver.FinishOutput(t)
	f.outgoing = nil
	if tl.message.QoS > 0 {
		f.awaitAnswer(t.Now, f.flights.Find(tl.message.ID))
	}
}

// endStreamBooking gives back the shared credit of a message that is taking its time.
func (f *Flow) endStreamBooking() {
	f.outgoing.bookingUntil = 0
	f.endBooking(f.flights.Find(f.outgoing.message.ID))
}

func (f *Flow) streamBookingDueAt() time.Duration {
	if f.outgoing == nil {
		return 0
	}
	return f.outgoing.bookingUntil
}

// isStreaming reports whether the receiver has had only a part of the message with this identifier.
func (f *Flow) isStreaming(id uint16) bool {
	return f.outgoing != nil && f.outgoing.message.QoS > 0 && f.outgoing.message.ID == id
}

// CutTail gives up a message whose sender has gone in the middle of it. If a part was sent, the receiver
// gets nothing more before its close, as it would from that sender itself.
func (f *Flow) CutTail() {
	tl := f.arriving
	f.arriving = nil
	if tl == nil || !tl.wanted {
		return
	}
	tl.cut = true
	f.discardTail(tl)
	if tl != f.outgoing {
		return
	}
	if tl.bookingUntil != 0 {
		f.endStreamBooking()
	}
	f.outgoing = nil
}
