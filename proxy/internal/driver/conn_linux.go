package driver

import (
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// conn is a connection on a loop. Only the loop touches it, but for what loop.mu guards.
type conn struct {
	loop    *loop
	handler guarded
	sides   [2]*socket // nil once ended
	closing []*socket  // ended, and lingering
	wants   turn.Wants
	timer   timer
	woken   bool // under loop.mu
	over    bool // under loop.mu; written only by the loop
}

func (c *conn) Shard() int { return c.loop.shard }

func (c *conn) Wake() {
	l := c.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.woken && !c.over {
		c.woken, l.woken = true, append(l.woken, c)
		l.rouse()
	}
}

func (c *conn) Post(f func(*turn.Turn)) bool { return c.loop.enqueue(c, func() { c.event(f) }) }

func (c *conn) Attach(broker net.Conn, f func(*turn.Turn)) {
	fd, err := detach(broker)
	if err != nil {
		_ = broker.Close()
		c.loop.enqueue(c, func() { c.failToOpen(turn.Broker, f, err) })
	} else if !c.loop.enqueue(c, func() { c.open(turn.Broker, fd, f) }) {
		_ = unix.Close(fd)
	}
}

func (c *conn) start(fd int, early []byte) {
	c.timer.owner = c
	c.open(turn.Client, fd, func(t *turn.Turn) { c.handler.Start(t, c) })
	if len(early) > 0 && c.sides[turn.Client] != nil {
		c.event(func(t *turn.Turn) { c.handler.Receive(t, turn.Client, early) })
	}
}

// open gives a side its socket, and runs the event that goes with that.
func (c *conn) open(side turn.Side, fd int, f func(*turn.Turn)) {
	if c.over || c.handler.failed {
		_ = unix.Close(fd)
		return
	}
	var err error
	if c.sides[side], err = newSocket(c, side, fd); err != nil {
		c.failToOpen(side, f, err)
		return
	}
	c.event(f)
}

func (c *conn) failToOpen(side turn.Side, f func(*turn.Turn), err error) {
	c.event(f)
	c.event(func(t *turn.Turn) { c.handler.EOF(t, side, err) })
}

func (c *conn) tick() {
	if !c.over {
		c.event(c.handler.Tick)
	}
}

// event runs f, writes what it yields, and finds out what to wait for.
func (c *conn) event(f func(*turn.Turn)) {
	t := &c.loop.turn
	t.Now, t.End = c.loop.now(), [2]turn.End{}
	c.measure(t)
	c.handler.run(t, f)
	c.apply(t)
	if c.wants = c.handler.settle(t); c.handler.failed {
		c.apply(t)
	}
	for side := range t.Out {
		if t.Out[side] = t.Out[side][:0]; cap(t.Out[side]) > keptOutput {
			t.Out[side] = nil
		}
	}
	c.loop.timers.by(&c.timer, c.wants.Deadline)
	for _, s := range c.sides {
		if s != nil {
			s.reportFailure()
			s.queueIfReady()
		}
	}
	c.finishIfIdle()
}

func (c *conn) measure(t *turn.Turn) {
	for side, s := range c.sides {
		if t.Unsent[side], t.HungUp[side] = 0, false; s != nil {
			t.Unsent[side], t.HungUp[side] = len(s.unsent), s.hungUp
		}
	}
}

func (c *conn) apply(t *turn.Turn) {
	for _, side := range [2]turn.Side{turn.Broker, turn.Client} {
		s, end := c.sides[side], t.End[side]
		if s != nil && len(t.Out[side]) > 0 {
			s.write(t.Out[side])
		}
		if end != turn.Stay {
			c.end(side, end, t.Now)
		}
	}
	c.measure(t)
}

func (c *conn) end(side turn.Side, end turn.End, now time.Duration) {
	if s := c.sides[side]; s != nil {
		if s.end = max(s.end, end); end >= turn.Close {
			c.sides[side], c.closing = nil, append(c.closing, s)
			s.giveTime(now)
		}
		s.advanceEnd()
	}
	if end == turn.Abort {
		for _, s := range slices.Clone(c.closing) {
			if s.side == side {
				s.unsent = nil
				s.advanceEnd()
			}
		}
	}
}

// due follows the connection's timer, which may be early.
func (c *conn) due(now time.Duration) {
	for _, s := range slices.Clone(c.closing) {
		if s.until <= now {
			s.close()
		} else {
			c.loop.timers.by(&c.timer, s.until)
		}
	}
	if c.wants.Deadline != 0 && c.wants.Deadline <= now {
		c.tick()
	} else {
		c.loop.timers.by(&c.timer, c.wants.Deadline)
	}
	c.finishIfIdle()
}

// cut closes every socket at once.
func (c *conn) cut() {
	for _, s := range slices.Concat(c.sides[:], c.closing) {
		if s != nil {
			s.close()
		}
	}
	c.sides = [2]*socket{}
	c.finishIfIdle()
}

// finishIfIdle ends a connection that has no socket left. What was posted to it runs first.
func (c *conn) finishIfIdle() {
	if c.sides != [2]*socket{} || len(c.closing) > 0 {
		return
	}
	l := c.loop
	if l.timers.cancel(&c.timer); c.over {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c.over, l.tasks = true, append(l.tasks, func() { c.handler.run(&l.turn, func(*turn.Turn) { c.handler.Done() }) })
	l.rouse()
}
