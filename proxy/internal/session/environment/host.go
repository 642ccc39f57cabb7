package environment

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
)

// Host is what the parts of a session tell the world around it. Its methods are called during an event, and must
// neither block nor call the session.
type Host interface {
	memory.Holder
	// Remember writes the session's record. The first call stands for acceptance.
	Remember(r ledger.Record)
	// DroppedProperties is called for the first packet that loses something in translation.
	DroppedProperties(in codec.Type)
	// Count stands for some messages that have arrived for a side, with their size in all. One of them had this topic,
	// which is valid only until it returns.
	Count(to turn.Side, topic []byte, messages, bytes int)
	// Notice is called at most once for each notice and receiving side.
	Notice(n notice.Notice, to turn.Side)
}
