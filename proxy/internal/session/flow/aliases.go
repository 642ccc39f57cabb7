package flow

import (
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
)

// outboundAliases is the Topic Aliases that a client has been given, and how many it may be given.
type outboundAliases struct {
	bridge.OutboundAliases
	maximum uint16
}

// AliasMemory is what the receiver's Topic Aliases cost.
func (f *Flow) AliasMemory() int {
	if aliases := f.aliases(); aliases != nil {
		return aliases.Size()
	}
	return 0
}
