package session

import (
	"slices"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// unparsed is bytes that were read from a peer, and are treated as if they were still in its socket.
// A small message costs ten times its size once it is held, so the read that fills a buffer is parsed only as far as there is room.
type unparsed struct {
	data        []byte
	memory      int  // of the whole array, which is freed only with its last byte
	closed      bool // the peer's close follows
	beforeDrain bool // they were read before a drain began, so it still takes their messages
}

// parseSlack is how far a read may be parsed beyond the buffer, so that a ping or a SUBSCRIBE just behind it is found.
const parseSlack = 128 << 10

// keepUnparsed copies bytes to the end of a peer's that wait.
func (s *Session) keepUnparsed(from turn.Side, data []byte) {
	p := &s.peers[from]
	if p.unparsed == nil {
		p.unparsed = &unparsed{beforeDrain: from == client && (s.replaying || !s.phase.inDrain())}
	}
	u := p.unparsed
	u.data = slices.Concat(u.data, data)
	u.memory = cap(u.data)
}

// mustWaitToParse reports whether the next of a sender's bytes begin a message for which there is no room.
func (s *Session) mustWaitToParse(from turn.Side, data []byte) bool {
	p := &s.peers[from]
	if s.flows[from.Other()].queue.count() == 0 || p.partial != nil || p.arriving != nil {
		return false
	}
	slack := min(parseSlack, s.server.Memory.ReadSize())
	return codec.Type(data[0]>>4) == codec.PUBLISH && s.exceeds(from, slack)
}

func (s *Session) canParse(from turn.Side) bool {
	u := s.peers[from].unparsed
	return u != nil && !s.mustWaitToParse(from, u.data)
}

// parseWaiting handles as many of a peer's waiting bytes as there is room for.
func (s *Session) parseWaiting(t *turn.Turn, from turn.Side) {
	p := &s.peers[from]
	u := p.unparsed
	p.unparsed = nil
	s.readBeforeDrain = u.beforeDrain
	u.data = s.parse(t, from, u.data)
	s.readBeforeDrain = false
	switch {
	case len(u.data) > 0:
		p.unparsed = u
	case u.closed:
		s.onClose(t, from, "")
	}
}
