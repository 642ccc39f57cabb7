package driver

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

const (
	// writeTime is how long a closing socket gets to take its unsent output.
	writeTime = 5 * time.Second
	// lingerTime is how long its peer then gets to close.
	lingerTime = 2 * time.Second
)

// endState is which side a socket serves, and the strongest end that the handler has asked of it.
type endState struct {
	side turn.Side
	end  turn.End
}

func (e *endState) state() *endState { return e }

// closing reports whether the handler has let go of the socket. It has no more events, and what it reads is dropped.
func (e *endState) closing() bool { return e.end >= turn.Close }

// paused reports whether the handler has stopped the reading of the socket. A closing socket is always read.
func (e *endState) paused(wants turn.Wants) bool { return !e.closing() && !wants.Read[e.side] }

// progressExtendsClose reports whether a read or a write restarts the time limit. A closing broker gets as long
// as it keeps working. A client does not, or it could hold its socket open for ever.
func (e *endState) progressExtendsClose() bool { return e.closing() && e.side == turn.Broker }

// closeTimeout is how long to wait for a closing socket that has this many bytes unsent.
func closeTimeout(unsent int) time.Duration {
	if unsent > 0 {
		return writeTime
	}
	return lingerTime
}
