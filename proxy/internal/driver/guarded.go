package driver

import (
	"runtime/debug"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// guarded wraps a handler, so that a panic in it closes only its own connection.
type guarded struct {
	Handler
	failed bool // it has panicked
}

func (g *guarded) run(t *turn.Turn, f func(*turn.Turn)) {
	defer g.recoverPanic(t)
	f(t)
}

// settle calls Settle with a turn whose output and ends have been carried out and are cleared.
func (g *guarded) settle(t *turn.Turn) turn.Wants {
	defer g.recoverPanic(t)
	clearOutput(t)
	t.End = [2]turn.End{}
	return g.Settle(t)
}

// room calls Room, which runs outside any event, where a panic could not close the sockets.
// After a panic it allows one byte, so that the handler meets its fault again in Receive.
func (g *guarded) room(side turn.Side) (n int) {
	defer func() {
		if value := recover(); value != nil {
			n = 1
		}
	}()
	return g.Room(side)
}

// recoverPanic must be deferred. After a panic it drops the output, which may end in half a packet,
// tells the handler if this is its first, and aborts both sockets.
func (g *guarded) recoverPanic(t *turn.Turn) {
	value := recover()
	if value == nil {
		return
	}
	defer func() {
		_ = recover() // Panicked may panic too
		t.End = [2]turn.End{turn.Abort, turn.Abort}
	}()
	clearOutput(t)
	if !g.failed {
		g.failed = true
		g.Panicked(t, value, debug.Stack())
	}
}

func clearOutput(t *turn.Turn) {
	for side := range t.Out {
		t.Out[side] = t.Out[side][:0]
	}
}
