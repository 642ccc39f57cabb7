package intake

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// Unparsed is bytes that were read from a peer, and are treated as if they were still in its socket.
// A small message costs ten times its size once it is held, so the read that fills a buffer is parsed only as far as there is room.
type Unparsed struct {
	data        []byte
	memory      int  // of the whole array, which is freed only with its last byte
	closed      bool // the peer's close follows
	beforeDrain bool // they were read before a drain began, so it still takes their messages
}

// Bytes are those that wait.
func (u *Unparsed) Bytes() []byte { return u.data }

// KeepUnparsed copies bytes to the end of a peer's that wait. inDrain says that a drain has begun.
func (in *Intake) KeepUnparsed(from turn.Side, data []byte, inDrain bool) {
	i := &in.inputs[from]
	if i.unparsed == nil {
		i.unparsed = &Unparsed{beforeDrain: from == client && (in.replaying || !inDrain)}
	}
	u := i.unparsed
	u.data = slices.Concat(u.data, data)
	u.memory = cap(u.data)
}

// PutOffClose keeps a peer's close behind its unparsed bytes, and reports false if there are none.
func (in *Intake) PutOffClose(now time.Duration, from turn.Side) bool {
	u := in.inputs[from].unparsed
	if u == nil {
		return false
	}
	u.closed = true
	in.env.Peers[from].HangUp(now)
	return true
}

// MayHaveToWait is a quick test that is false whenever MustWait would be.
func (in *Intake) MayHaveToWait(from turn.Side) bool {
	return in.inputs[from].unparsed != nil || in.flows[from.Other()].Held() > 0
}

// MustWait reports whether the next of a sender's bytes have to be kept unparsed.
func (in *Intake) MustWait(from turn.Side, data []byte) bool {
	return in.inputs[from].unparsed != nil || in.lacksRoomFor(from, data)
}

// lacksRoomFor reports whether the next of a sender's bytes begin a message for which there is no room.
func (in *Intake) lacksRoomFor(from turn.Side, data []byte) bool {
	f := &in.flows[from.Other()]
	if f.Held() == 0 || in.HalfRead(from) || f.AwaitsTail() {
		return false
	}
	slack := min(parseSlack, in.pool().ReadSize())
	return codec.Type(data[0]>>4) == codec.PUBLISH && in.exceeds(from, slack)
}

func (in *Intake) canParse(from turn.Side) bool {
	u := in.inputs[from].unparsed
	return u != nil && !in.lacksRoomFor(from, u.data)
}

// BeginParsing hands over a peer's waiting bytes, until EndParsing.
func (in *Intake) BeginParsing(from turn.Side) *Unparsed {
	u := in.inputs[from].unparsed
	in.inputs[from].unparsed = nil
	in.readBeforeDrain = u.beforeDrain
	return u
}

// EndParsing takes back the rest of them, for which there was no room. It reports whether the peer's close is next.
func (in *Intake) EndParsing(from turn.Side, u *Unparsed, rest []byte) (closed bool) {
	in.readBeforeDrain = false
	if len(rest) == 0 {
		return u.closed
	}
	u.data = rest
	in.inputs[from].unparsed = u
	return false
}

// ReadBeforeDrain reports whether the present packet is one that had to wait, and that a drain therefore still takes.
func (in *Intake) ReadBeforeDrain() bool { return in.replaying || in.readBeforeDrain }
