package proxy

import (
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
)

// notices has the log line of each notice, and the setting to look at. In a setting, DIRECTION is to_client or to_broker.
var notices = map[notice.Notice]struct {
	level            hclog.Level
	kind             event
	message, setting string
}{
	notice.WindowFull:     {hclog.Warn, windowFull, "a window has been full for 10 s, so messages wait for their receiver's acks", "DIRECTION.window"},
	notice.WrittenOff:     {hclog.Warn, writtenOff, "wrote off a message that its receiver has not answered; a broker may have denied it", ""},
	notice.ReadOnEnded:    {hclog.Warn, readOnEnded, "an ack is awaited from a sender, and lies behind more of its messages than sluice may hold", "DIRECTION.buffer"},
	notice.MemoryAwaited:  {hclog.Warn, memoryAwaited, "a sender has to queue for memory", "memory_limit"},
	notice.SlowFlush:      {hclog.Warn, slowFlush, "a client went 10 s ago, and its will waits for its messages that are still held", heldBySetting},
	notice.ResendStripped: {hclog.Info, resendStripped, "stripped a packet that was sent again on a live connection", "DIRECTION.retransmissions"},
	notice.Overtook:       {hclog.Info, overtook, "a SUBSCRIBE or an UNSUBSCRIBE went ahead of held messages", heldBySetting},
}

const heldBySetting = "DIRECTION.window, or the rate that holds them"

// Notice implements session.Host.
func (h *host) Notice(n notice.Notice, to turn.Side) {
	line := notices[n]
	direction := "to_" + to.String()
	fields := append(h.logFields(), "direction", direction)
	if line.setting != "" {
		fields = append(fields, "setting", strings.Replace(line.setting, "DIRECTION", direction, 1))
	}
	h.services.events.write(line.level, line.kind, line.message, fields...)
}
