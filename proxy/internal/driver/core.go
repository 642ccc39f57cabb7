package driver

import (
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// core is the part of a connection that is the same on an event loop and on goroutines: the steps of an
// event, and the rules for opening and ending sockets. It has no lock. Its backend runs one call at a time.
type core[S endpoint] struct {
	backend backend
	handler guarded
	sides   [2]S // nil before a side is opened and after it is closed
	closing []S  // closed by the handler, but still writing or waiting for the peer
	wants   turn.Wants
	// over says that no socket is left and Done is queued or has run. The backend sets it under the
	// lock of its queue, where other goroutines read it.
	over bool
}

// backend is how a connection moves bytes and keeps time: a conn on an event loop, or a pair on goroutines.
// An event's function is never passed to it, as an interface call would move that closure to the heap.
type backend interface {
	Link
	// beginTurn lends a turn that has the time and empty output buffers.
	beginTurn() *turn.Turn
	// write offers a side's output to its socket, or drops it if the side has none.
	write(t *turn.Turn, side turn.Side)
	// endTurn takes the turn back, and arranges the reads and the Tick that the handler wants.
	endTurn(t *turn.Turn)
	// stopTimer cancels that Tick.
	stopTimer()
	// enqueue runs a task between events. It reports false if the connection is over.
	enqueue(task func()) bool
	// finish sets over, and queues a call of done behind the tasks that are waiting.
	finish()
}

// endpoint is one socket of a connection: a *socket on an event loop, or a *stream on goroutines.
type endpoint interface {
	comparable
	state() *endState
	// start begins to watch the socket. If that fails, it closes the socket.
	start() error
	// discard closes a socket that has not been started.
	discard()
	// measure fills in the side's Unsent and HungUp.
	measure(t *turn.Turn)
	// beginClose starts the time limit of a socket that the handler has just closed.
	beginClose(now time.Duration)
	// advanceEnd half-closes once everything is written, and closes a closing socket once its peer has.
	advanceEnd()
	// abort gives up on the output that is still unsent.
	abort()
	// close closes the socket at once, and has the core forget it.
	close()
}

// start opens the client's side, and delivers the bytes that the handshakes read ahead.
func (c *core[S]) start(client S, early []byte) {
	c.open(client, func(t *turn.Turn) { c.handler.Start(t, c.backend) })
	if len(early) > 0 && c.isOpen(turn.Client) {
		c.receive(turn.Client, early)
	}
}

// Post implements Link.
func (c *core[S]) Post(f func(*turn.Turn)) bool {
	return c.backend.enqueue(func() { c.event(f) })
}

// Close implements Link.
func (c *core[S]) Close() { c.backend.enqueue(c.closeAll) }

// attach queues the opening of a socket. Any goroutine may call it.
func (c *core[S]) attach(s S, f func(*turn.Turn)) {
	queued := c.backend.enqueue(func() { c.open(s, f) })
	if !queued {
		s.discard()
	}
}

// open gives a side its socket, and runs f as an event. A connection that is over or has panicked takes no socket.
func (c *core[S]) open(s S, f func(*turn.Turn)) {
	if c.over || c.handler.failed {
		s.discard()
		return
	}
	side := s.state().side
	if err := s.start(); err != nil {
		c.failToOpen(side, f, err)
		return
	}
	c.sides[side] = s
	c.event(f)
}

// failToOpen shows the handler a socket that opened and broke at once, so that it needs no case of its own.
func (c *core[S]) failToOpen(side turn.Side, f func(*turn.Turn), err error) {
	c.event(f)
	c.eof(side, err)
}

func (c *core[S]) isOpen(side turn.Side) bool {
	var none S
	return c.sides[side] != none
}

func (c *core[S]) receive(from turn.Side, data []byte) {
	c.event(func(t *turn.Turn) { c.handler.Receive(t, from, data) })
}

func (c *core[S]) eof(from turn.Side, err error) {
	c.event(func(t *turn.Turn) { c.handler.EOF(t, from, err) })
}

func (c *core[S]) writeFailed(to turn.Side, err error) {
	c.event(func(t *turn.Turn) { c.handler.WriteFailed(t, to, err) })
}

func (c *core[S]) tick() {
	if !c.over {
		c.event(c.handler.Tick)
	}
}

// event runs f, carries out what it asks for, and finds out what to wait for next.
func (c *core[S]) event(f func(*turn.Turn)) {
	t := c.backend.beginTurn()
	t.End = [2]turn.End{}
	c.measure(t)
	c.handler.run(t, f)
	c.apply(t)
	c.wants = c.handler.settle(t)
	if c.handler.failed {
		// Settle asks for nothing, unless it panics: then there are a last packet to write and sockets to abort.
		c.apply(t)
	}
	c.backend.endTurn(t)
	c.finishIfIdle()
}

func (c *core[S]) measure(t *turn.Turn) {
	t.Unsent = [2]int{}
	t.HungUp = [2]bool{}
	for side, s := range c.sides {
		if c.isOpen(turn.Side(side)) {
			s.measure(t)
		}
	}
}

// apply writes each side's output, and then ends the side if the handler asked for that.
func (c *core[S]) apply(t *turn.Turn) {
	for _, side := range [2]turn.Side{turn.Broker, turn.Client} {
		c.backend.write(t, side)
		if t.End[side] != turn.Stay {
			c.end(side, t.End[side], t.Now)
		}
	}
	c.measure(t)
}

// end carries out a request to end a side. A request that is no stronger than an earlier one changes nothing.
func (c *core[S]) end(side turn.Side, end turn.End, now time.Duration) {
	if s := c.sides[side]; c.isOpen(side) && end > s.state().end {
		s.state().end = end
		if s.state().closing() {
			c.vacate(side)
			c.closing = append(c.closing, s)
			s.beginClose(now)
		}
		s.advanceEnd()
	}
	if end == turn.Abort {
		c.abortClosing(side)
	}
}

// abortClosing aborts every closing socket of a side, including those that earlier events closed.
func (c *core[S]) abortClosing(side turn.Side) {
	for _, s := range slices.Clone(c.closing) { // an abort may remove its socket from the list
		if s.state().side == side {
			s.abort()
		}
	}
}

func (c *core[S]) vacate(side turn.Side) {
	var none S
	c.sides[side] = none
}

// forget drops a socket that has been closed.
func (c *core[S]) forget(s S) {
	if side := s.state().side; c.sides[side] == s {
		c.vacate(side)
	}
	c.closing = slices.DeleteFunc(c.closing, func(other S) bool { return other == s })
}

// closeAll closes every socket at once, without an event.
func (c *core[S]) closeAll() {
	var none S
	for _, s := range slices.Concat(c.sides[:], c.closing) {
		if s != none {
			s.close()
		}
	}
	c.finishIfIdle()
}

// finishIfIdle ends a connection that has no socket left. What was posted to it runs before Done.
func (c *core[S]) finishIfIdle() {
	hasSockets := c.isOpen(turn.Client) || c.isOpen(turn.Broker) || len(c.closing) > 0
	if hasSockets {
		return
	}
	c.backend.stopTimer() // also when it is over, as a posted event may have set the timer again
	if !c.over {
		c.backend.finish()
	}
}

// done makes the handler's last call. The turn is needed only if that panics, and no socket is left for its output.
func (c *core[S]) done(t *turn.Turn) {
	c.handler.run(t, func(*turn.Turn) { c.handler.Done() })
	clearOutput(t)
}
