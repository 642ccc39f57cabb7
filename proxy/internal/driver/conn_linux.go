package driver

import (
	"net"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// conn is a connection on an event loop. Only the loop touches it, except for woken and over, which loop.mu guards.
type conn struct {
	core[*socket]
	loop  *loop
	timer timer
	woken bool // it is in loop.woken
}

func newConn(l *loop, h Handler) *conn {
	c := &conn{loop: l}
	c.backend = c
	c.handler = guarded{Handler: h}
	c.timer.owner = c
	return c
}

func (c *conn) Shard() int { return c.loop.shard }

func (c *conn) Wake() {
	l := c.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.woken && !c.over {
		c.woken = true
		l.woken = append(l.woken, c)
		l.notify()
	}
}

func (c *conn) Attach(broker net.Conn, f func(*turn.Turn)) {
	s, err := c.takeOver(turn.Broker, broker)
	if err != nil {
		_ = bare(broker).Close()
		c.enqueue(func() { c.failToOpen(turn.Broker, f, err) })
		return
	}
	c.attach(s, f)
}

func (c *conn) enqueue(task func()) bool {
	l := c.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.over {
		return false
	}
	l.addTask(task)
	return true
}

func (c *conn) finish() {
	l := c.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	c.over = true
	l.addTask(func() { c.done(&l.turn) })
}

func (c *conn) beginTurn() *turn.Turn {
	t := &c.loop.turn
	t.Now = c.loop.now()
	return t
}

func (c *conn) write(t *turn.Turn, side turn.Side) {
	if s := c.sides[side]; s != nil && len(t.Out[side]) > 0 {
		s.endFollows = t.End[side] != turn.Stay
		s.write(t.Out[side])
		s.endFollows = false
	}
}

func (c *conn) endTurn(t *turn.Turn) {
	// The turn is emptied first, because reporting a failure is another event, which uses it again.
	for side := range t.Out {
		t.Out[side] = t.Out[side][:0]
		if cap(t.Out[side]) > keptOutput {
			t.Out[side] = nil
		}
	}
	c.setTimer(c.wants.Deadline)
	for _, s := range c.sides {
		if s != nil {
			s.reportFailure()
			s.queueIfReady()
		}
	}
}

// setTimer has the timer fire no later than at. The handler's deadline and those of closing sockets share it.
func (c *conn) setTimer(at time.Duration) { c.loop.timers.fireBy(&c.timer, at) }

func (c *conn) stopTimer() { c.loop.timers.cancel(&c.timer) }

// timerFired acts on the deadlines that have passed, which may be none, and sets the timer for the others.
func (c *conn) timerFired(now time.Duration) {
	for _, s := range slices.Clone(c.closing) {
		if s.closeAt <= now {
			s.close()
		} else {
			c.setTimer(s.closeAt)
		}
	}
	if c.wants.Deadline != 0 && c.wants.Deadline <= now {
		c.tick()
	} else {
		c.setTimer(c.wants.Deadline)
	}
	c.finishIfIdle()
}
