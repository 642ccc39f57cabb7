package driver

import (
	"net"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// pair is a connection on goroutines. Each socket has a reader. Writers, and a worker for queued tasks, run
// only while they have work. The goroutine that has an event runs it, under mu.
type pair struct {
	driver *Driver

	mu sync.Mutex
	core[*stream]
	resumed sync.Cond // readers wait here while their side is not read
	reading [2]bool   // wants.Read, as the readers were last told it
	turn    turn.Turn
	lent    [2]*[]byte // the pooled buffers behind turn.Out, until they are written
	timer   *time.Timer
	timerAt time.Duration

	// The queue has a lock of its own, because other connections' events add to it. Setting over takes both locks.
	queueMu sync.Mutex
	queue   []func() // run under mu
	working bool     // the worker is running
	woken   bool
}

func (d *Driver) servePair(client net.Conn, early []byte, h Handler) {
	p := &pair{driver: d}
	p.backend = p
	p.handler = guarded{Handler: h}
	p.resumed.L = &p.mu
	d.addPair(p)
	p.enqueue(func() { p.start(newStream(p, turn.Client, client), early) })
}

func (d *Driver) addPair(p *pair) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pairs[p] = struct{}{}
	d.running.Add(1)
}

func (d *Driver) removePair(p *pair) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.pairs, p)
	d.running.Done()
}

func (p *pair) Shard() int { return 0 }

func (p *pair) Wake() {
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	if !p.over {
		p.woken = true
		p.startWorker()
	}
}

func (p *pair) Attach(broker net.Conn, f func(*turn.Turn)) {
	p.attach(newStream(p, turn.Broker, broker), f)
}

func (p *pair) enqueue(task func()) bool {
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	if p.over {
		return false
	}
	p.queue = append(p.queue, task)
	p.startWorker()
	return true
}

func (p *pair) finish() {
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	p.over = true
	p.queue = append(p.queue, func() {
		p.done(&p.turn)
		p.driver.removePair(p)
	})
	p.startWorker()
}

// startWorker starts the worker unless it is running. The caller holds queueMu.
func (p *pair) startWorker() {
	if !p.working {
		p.working = true
		p.driver.running.Go(p.work)
	}
}

func (p *pair) work() {
	for {
		tasks, woken := p.takeWork()
		if len(tasks) == 0 && !woken {
			return
		}
		p.mu.Lock()
		for _, task := range tasks {
			task()
		}
		if woken {
			p.tick()
		}
		p.mu.Unlock()
	}
}

// takeWork empties the queue. If there is no work, it notes under the same lock that the worker has stopped.
func (p *pair) takeWork() (tasks []func(), woken bool) {
	p.queueMu.Lock()
	defer p.queueMu.Unlock()
	tasks = p.queue
	woken = p.woken && !p.over
	p.queue = nil
	p.woken = false
	p.working = len(tasks) > 0 || woken
	return tasks, woken
}

func (p *pair) beginTurn() *turn.Turn {
	t := &p.turn
	t.Now = time.Since(p.driver.epoch)
	for side := range p.lent {
		p.lent[side] = p.driver.outputs.Get().(*[]byte)
		t.Out[side] = (*p.lent[side])[:0]
	}
	return t
}

// write hands the output's buffer to the side's writer, so the bytes are not copied.
func (p *pair) write(t *turn.Turn, side turn.Side) {
	buffer := p.lent[side]
	if buffer == nil { // after a panic, an event writes a second time
		buffer = new([]byte)
	}
	*buffer = t.Out[side]
	p.lent[side] = nil
	t.Out[side] = nil
	if s := p.sides[side]; s != nil && !s.shut && len(*buffer) > 0 {
		s.write(buffer)
	} else {
		p.driver.recycleOutput(buffer)
	}
}

func (p *pair) endTurn(t *turn.Turn) {
	if p.reading != p.wants.Read {
		p.reading = p.wants.Read
		p.resumed.Broadcast()
	}
	p.setTimer(t.Now)
}

// setTimer only ever brings the timer forward. An early tick is harmless, and sets it again.
func (p *pair) setTimer(now time.Duration) {
	at := p.wants.Deadline
	firesInTime := p.timerAt > now && p.timerAt <= at
	if at == 0 || firesInTime {
		return
	}
	p.timerAt = at
	if p.timer == nil {
		p.timer = time.AfterFunc(at-now, p.Wake)
	} else {
		p.timer.Reset(at - now)
	}
}

func (p *pair) stopTimer() {
	if p.timer != nil {
		p.timer.Stop()
	}
}
