package proxy

import "github.com/mqtt-sluice/sluice/proxy/internal/turn"

// Count implements session.Host.
func (h *host) Count(to turn.Side, topic []byte, messages, bytes int) {}
