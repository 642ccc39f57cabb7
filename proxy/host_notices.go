package proxy

import (
	"strings"

	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// notices has the log line of each notice, and the setting to look at. In a setting, DIRECTION is to_client or to_broker.
var notices = map[session.Notice]struct {
	kind             event
	message, setting string
}{
	session.WindowFull:    {windowFull, "a window has been full for 10 s, so messages wait for their receiver's acks", "DIRECTION.window"},
	session.WrittenOff:    {writtenOff, "wrote off a message that its receiver has not answered; a broker may have denied it", ""},
	session.ReadOnEnded:   {readOnEnded, "an ack is awaited from a sender, and lies behind more of its messages than sluice may hold", "DIRECTION.buffer"},
	session.SlowFlush:     {cutOff, "a client went 10 s ago, and its will waits for its messages that are still held", "DIRECTION.window, or the rate that holds them"},
	session.MemoryAwaited: {memoryAwaited, "a sender has to queue for memory", "memory_limit"},
}

// Notice implements session.Host.
func (h *host) Notice(n session.Notice, to turn.Side) {
	line := notices[n]
	direction := "to_" + to.String()
	fields := append(h.logFields(), "direction", direction)
	if line.setting != "" {
		fields = append(fields, "setting", strings.Replace(line.setting, "DIRECTION", direction, 1))
	}
	h.services.events.warn(line.kind, line.message, fields...)
}
