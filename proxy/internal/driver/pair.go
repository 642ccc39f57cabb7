package driver

import (
	"net"
	"slices"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// pair is a connection on goroutines: a reader for each socket, and others only while they have work.
// Whichever has an event runs it, under the pair's lock.
type pair struct {
	driver *Driver

	mu      sync.Mutex
	resumed sync.Cond // readers wait here while their side is not read
	handler guarded
	turn    turn.Turn
	sides   [2]*stream // nil once ended
	closing []*stream
	wants   turn.Wants
	timer   *time.Timer
	timerAt time.Duration

	// The queue has a lock of its own, as it is called from other connections' events.
	queueMu sync.Mutex
	queue   []func() // run under mu
	working bool
	woken   bool
	over    bool // written under both locks
}

func (d *Driver) servePair(client net.Conn, early []byte, h Handler) {
	p := &pair{driver: d, handler: guarded{Handler: h}}
	p.resumed.L = &p.mu
	d.mu.Lock()
	d.pairs[p] = struct{}{}
	d.running.Add(1)
	d.mu.Unlock()
	p.enqueue(func() {
		p.open(turn.Client, client, func(t *turn.Turn) { h.Start(t, p) })
		if len(early) > 0 && p.sides[turn.Client] != nil {
			p.event(func(t *turn.Turn) { h.Receive(t, turn.Client, early) })
		}
	})
}

func (p *pair) Shard() int { return 0 }

func (p *pair) Wake() {
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	if !p.over {
		p.woken = true
		p.employ()
	}
}

func (p *pair) Post(f func(*turn.Turn)) bool { return p.enqueue(func() { p.event(f) }) }

func (p *pair) Attach(broker net.Conn, f func(*turn.Turn)) {
	if !p.enqueue(func() { p.open(turn.Broker, broker, f) }) {
		_ = bare(broker).Close()
	}
}

func (p *pair) enqueue(task func()) bool {
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	if !p.over {
		p.queue = append(p.queue, task)
		p.employ()
	}
	return !p.over
}

// employ is called under queueMu.
func (p *pair) employ() {
	if !p.working {
		p.working = true
		p.driver.running.Go(p.work)
	}
}

func (p *pair) work() {
	for {
		p.queueMu.Lock()
		tasks, woken := p.queue, p.woken && !p.over
		p.queue, p.woken, p.working = nil, false, len(tasks) > 0 || woken
		p.queueMu.Unlock()
		if len(tasks) == 0 && !woken {
			return
		}
		p.mu.Lock()
		for _, task := range tasks {
			task()
		}
		if woken && !p.over {
			p.event(p.handler.Tick)
		}
		p.mu.Unlock()
	}
}

func (p *pair) open(side turn.Side, conn net.Conn, f func(*turn.Turn)) {
	if p.over || p.handler.failed {
		_ = bare(conn).Close()
		return
	}
	p.sides[side] = &stream{pair: p, side: side, conn: conn}
	p.driver.running.Go(p.sides[side].readAll)
	p.event(f)
}

// event runs f, hands what it yields to the writers, and finds out what to wait for.
func (p *pair) event(f func(*turn.Turn)) {
	t := &p.turn
	t.Now, t.End = time.Since(p.driver.epoch), [2]turn.End{}
	var lent [2]*[]byte
	for side := range lent {
		lent[side] = p.driver.outputs.Get().(*[]byte)
		t.Out[side] = (*lent[side])[:0]
	}
	p.measure()
	p.handler.run(t, f)
	p.apply(lent)
	read := p.wants.Read
	if p.wants = p.handler.settle(t); p.handler.failed {
		p.apply([2]*[]byte{new([]byte), new([]byte)})
	}
	if p.wants.Read != read {
		p.resumed.Broadcast()
	}
	p.setTimer(t.Now)
	p.finishIfIdle()
}

func (p *pair) measure() {
	for side, s := range p.sides {
		if p.turn.Unsent[side] = 0; s != nil {
			p.turn.Unsent[side] = s.unsent
		}
	}
}

func (p *pair) apply(lent [2]*[]byte) {
	t := &p.turn
	for side, s := range p.sides {
		if *lent[side], t.Out[side] = t.Out[side], nil; s != nil && len(*lent[side]) > 0 && !s.shut {
			s.write(lent[side])
		} else {
			p.driver.takeBack(lent[side])
		}
		if s != nil && t.End[side] > s.end {
			if s.end = t.End[side]; s.closing() {
				p.sides[side], p.closing = nil, append(p.closing, s)
				s.giveTime()
				p.resumed.Broadcast()
			}
			s.employ()
		}
	}
	for _, s := range p.closing {
		if t.End[s.side] == turn.Abort {
			s.abort()
		}
	}
	p.measure()
}

// setTimer only ever brings the timer forward. An early tick is harmless, and sets it again.
func (p *pair) setTimer(now time.Duration) {
	switch at := p.wants.Deadline; {
	case at == 0, p.timerAt > now && p.timerAt <= at:
	case p.timer == nil:
		p.timer, p.timerAt = time.AfterFunc(at-now, p.Wake), at
	default:
		p.timerAt = at
		p.timer.Reset(at - now)
	}
}

// cut closes every socket at once.
func (p *pair) cut() {
	for _, s := range slices.Concat(p.sides[:], p.closing) {
		if s != nil {
			s.close()
		}
	}
}

// finishIfIdle ends a connection that has no socket left. What was posted to it runs first.
func (p *pair) finishIfIdle() {
	if p.sides != [2]*stream{} || len(p.closing) > 0 || p.over {
		return
	}
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	p.over, p.queue = true, append(p.queue, p.finish)
	p.employ()
}

func (p *pair) finish() {
	if p.timer != nil {
		p.timer.Stop()
	}
	p.handler.run(&p.turn, func(*turn.Turn) { p.handler.Done() })
	d := p.driver
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.pairs, p)
	d.running.Done()
}
