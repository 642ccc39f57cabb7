package session

import (
	"hash/maphash"
	"math/bits"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// A large message need not be in memory all at once. Once its topic and properties have come, it goes through all the
// steps of any other message, with the start of its payload. The rest is its tail, which follows it as it arrives.
//
// Towards a client every large message streams. Towards the broker one does so only when memory is short,
// because it holds credit of the shared window while it is under way, and its sender may be slow.

const (
	// largeMessage is the size above which a message streams to a client.
	largeMessage = 64 << 10
	// leastPayload is how much of a payload must have come to tell whether it is an envelope.
	leastPayload = 64
	// streamLeaseTime is how long a message that is still arriving may hold shared credit.
	streamLeaseTime = 50 * time.Millisecond
)

// tail is the part of a message's payload that had not arrived when the message was handled.
type tail struct {
	size    int
	missing int      // how much is still to arrive
	chunks  [][]byte // what has arrived and waits
	wanted  bool     // if not, it is discarded as it arrives
	cut     bool     // its sender went before it was whole

	message    *message // whose fingerprint is known only at the end
	topicHash  uint64
	payload    maphash.Hash
	leaseUntil time.Duration
}

// sizeWith is the size of a packet once its tail is counted in. tl may be nil.
func (tl *tail) sizeWith(size int) int {
	if tl == nil {
		return size
	}
	lengthSize := func(remaining int) int { return (bits.Len(uint(remaining|1)) + 6) / 7 }
	remaining := size - 2
	for 1+lengthSize(remaining)+remaining > size {
		remaining--
	}
	remaining += tl.size
	return 1 + lengthSize(remaining) + remaining
}

// mayAssemble is how much of a packet may be gathered from a sender.
func (s *Session) mayAssemble(side turn.Side) int {
	pool := s.server.Memory
	return max(min(pool.Share(), largeMessage), pool.Spare(), s.budget.claim.loan(side))
}

// outgrewAssembly reports whether a sender's half-read packet has to stream, or else needs a loan.
func (s *Session) outgrewAssembly(side turn.Side) bool {
	p := &s.peers[side]
	return len(p.partial) >= memory.Allowance && len(p.partial) >= s.mayAssemble(side)
}

// shouldStream reports whether a sender's half-read packet is to be handled now.
func (s *Session) shouldStream(side turn.Side) bool {
	p := &s.peers[side]
	if p.partial == nil || !s.phase.established() {
		return false
	}
	isLargeDelivery := side == broker && p.partialSize() > largeMessage
	return (isLargeDelivery || s.outgrewAssembly(side)) && s.canStream(side)
}

// canStream reports whether a sender's half-read packet is a message that can be handled without the rest of its payload.
func (s *Session) canStream(side turn.Side) bool {
	f := &s.flows[side.Other()]
	partial := f.sender.partial
	header, err := codec.ReadHeader(partial)
	if err != nil || header.Type != codec.PUBLISH || header.Check(f.sender.version) != nil {
		return false
	}
	var pub codec.Publish
	err = pub.Decode(f.sender.version, header, partial[header.Len:])
	switch {
	case err != nil || len(pub.Payload) < leastPayload:
		return false
	case f.mayRepeat(&pub): // that is told by its whole content
		return false
	case pub.QoS == 0 && f.limits.QoS0 != policy.QoS0Pause: // it may have to overtake, or to be dropped
		return false
	case side == client: // half a packet would leave no way to keep the broker's connection for a delayed will
		return s.legacy.willDelayTime() == 0
	case s.usesEnvelope() && bridge.LooksWrapped(pub.Payload):
		_, payload, whole := bridge.Open(pub.Payload)
		return whole && len(payload) > 0
	}
	return true
}

// beginStream handles a sender's half-read message.
func (s *Session) beginStream(t *turn.Turn, from turn.Side) {
	header, _ := codec.ReadHeader(s.peers[from].partial)
	s.handle(t, from, &packet{header, s.peers[from].partial})
}

// expectTail has the next bytes of a sender taken as the rest of a message's payload.
func (f *flow) expectTail(size int, start *codec.Publish) *tail {
	tl := &tail{size: size, missing: size, topicHash: f.env.topicHash(start.Topic)}
	tl.payload.SetSeed(f.env.server.seed)
	_, _ = tl.payload.Write(start.Payload) // it never fails
	f.sender.arriving = tl
	return tl
}

// receiveTail takes what belongs to the arriving tail off the front of data.
func (f *flow) receiveTail(t *turn.Turn, data []byte) (rest []byte) {
	tl := f.sender.arriving
	n := min(tl.missing, len(data))
	piece := data[:n]
	tl.missing -= n
	if tl.missing == 0 {
		f.sender.arriving = nil
	}
	if !tl.wanted {
		return data[n:]
	}
	if tl.message.qos == 1 {
		_, _ = tl.payload.Write(piece)
		f.noteFingerprint(tl)
	}
	if tl == f.outgoing && len(tl.chunks) == 0 && f.socketHasRoom(t) {
		f.receiver.continueOutput(t, piece)
		f.activeAt = t.Now
	} else {
		f.keepPiece(tl, piece)
	}
	f.forwardTail(t)
	return data[n:]
}

func (f *flow) noteFingerprint(tl *tail) {
	if tl.missing > 0 {
		return
	}
	tl.message.hash = tl.topicHash + tl.payload.Sum64()
	if tl == f.outgoing {
		f.flights.find(tl.message.id).hash = tl.message.hash
	}
}

// keepPiece copies a piece of a tail. Small pieces share a chunk, so that they cost no more than is counted.
func (f *flow) keepPiece(tl *tail, piece []byte) {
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
func (f *flow) discardTail(tl *tail) {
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
func (f *flow) beginTail(t *turn.Turn, m *message, start int) {
	tl := m.tail
	header, _ := codec.ReadHeader(t.Out[f.to][start:])
	header.Remaining += tl.size
	t.Out[f.to] = slices.Replace(t.Out[f.to], start, start+header.Len, header.Append(nil)...)
	f.traceOutput(t)
	f.receiver.midPacket = &midPacket{final: len(t.Out[f.to])}
	f.outgoing = tl
	if f.shared == nil || m.sendQoS == 0 {
		return
	}
	tl.leaseUntil = t.Now + leaseTime
	if tl.missing > 0 {
		tl.leaseUntil = t.Now + streamLeaseTime
	}
}

// forwardTail writes as much of the outgoing tail as the socket has room for. The receiver owes its answer from the last byte on.
func (f *flow) forwardTail(t *turn.Turn) {
	tl := f.outgoing
	if tl == nil {
		return
	}
	for len(tl.chunks) > 0 && f.socketHasRoom(t) {
		f.receiver.continueOutput(t, tl.chunks[0])
		f.tailMemory -= cap(tl.chunks[0])
		tl.chunks[0] = nil
		tl.chunks = tl.chunks[1:]
		f.activeAt = t.Now
	}
	if len(tl.chunks) > 0 || tl.missing > 0 {
		return
	}
	f.receiver.finishOutput(t)
	f.outgoing = nil
	if tl.message.qos > 0 {
		f.awaitAnswer(t.Now, f.flights.find(tl.message.id))
	}
}

// endStreamLease gives back the shared credit of a message that is taking its time.
func (f *flow) endStreamLease() {
	f.outgoing.leaseUntil = 0
	f.endLease(f.flights.find(f.outgoing.message.id))
}

func (f *flow) streamLeaseDueAt() time.Duration {
	if f.outgoing == nil {
		return 0
	}
	return f.outgoing.leaseUntil
}

// isStreaming reports whether the receiver has had only a part of the message with this identifier.
func (f *flow) isStreaming(id uint16) bool {
	return f.outgoing != nil && f.outgoing.message.qos > 0 && f.outgoing.message.id == id
}

// cutTail gives up a message whose sender has gone in the middle of it. If a part was sent, the receiver
// gets nothing more before its close, as it would from that sender itself.
func (f *flow) cutTail() {
	tl := f.sender.arriving
	f.sender.arriving = nil
	if tl == nil || !tl.wanted {
		return
	}
	tl.cut = true
	f.discardTail(tl)
	if tl != f.outgoing {
		return
	}
	if tl.leaseUntil != 0 {
		f.endStreamLease()
	}
	f.outgoing = nil
}
