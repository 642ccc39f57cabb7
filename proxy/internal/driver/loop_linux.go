package driver

import (
	"container/heap"
	"errors"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// readSize is the most that one socket is read for before the others have their turn.
	readSize = 256 << 10
	// keptOutput is the largest output buffer that a loop keeps between events.
	keptOutput = 2 << 20
	// yieldTime is how long a loop may be busy before it lets other goroutines run.
	yieldTime = 2 * time.Millisecond
)

// loops is an event loop for each core.
type loops struct {
	all     []*loop
	next    atomic.Uint32
	running sync.WaitGroup
}

func startLoops(epoch time.Time) (*loops, error) {
	ls := new(loops)
	for shard := range runtime.GOMAXPROCS(0) {
		l, err := newLoop(epoch, shard+1)
		if err != nil {
			ls.stop()
			return nil, err
		}
		ls.all = append(ls.all, l)
		ls.running.Go(l.run)
	}
	return ls, nil
}

// adopt reports whether a loop could take the connection. If not, it is untouched.
func (ls *loops) adopt(client net.Conn, early []byte, h Handler) bool {
	fd, err := detach(client)
	if err != nil {
		return false
	}
	c := &conn{loop: ls.all[int(ls.next.Add(1)%uint32(len(ls.all)))], handler: guarded{Handler: h}}
	c.loop.enqueue(c, func() { c.start(fd, early) })
	return true
}

func (ls *loops) stop() {
	for _, l := range ls.all {
		l.mu.Lock()
		l.stopping = true
		l.rouse()
		l.mu.Unlock()
	}
	ls.running.Wait()
}

// loop serves many connections on one goroutine, with one set of buffers.
// It sleeps in the runtime's own poller, so that an idle loop holds no thread.
type loop struct {
	epoch  time.Time
	shard  int
	epoll  int
	file   *os.File
	poller syscall.RawConn

	mu       sync.Mutex
	tasks    []func()
	woken    []*conn
	asleep   bool
	stopping bool
	alarm    time.Duration // the poller's deadline: zero for none, and negative once roused
	called   atomic.Bool   // there is something under mu to look at

	events  [256]unix.EpollEvent
	polled  int
	sockets []*socket // by descriptor
	ready   []*socket // may have more to read
	spare   []*socket
	waking  []*conn
	timers  timers
	turn    turn.Turn
	input   []byte
	rested  time.Duration
	slept   bool
}

func newLoop(epoch time.Time, shard int) (*loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	err = unix.SetNonblock(fd, true)
	l := &loop{epoch: epoch, shard: shard, epoll: fd, file: os.NewFile(uintptr(fd), "epoll"), input: make([]byte, readSize)}
	if err == nil {
		l.poller, err = l.file.SyscallConn()
	}
	if err = errors.Join(err, l.file.SetReadDeadline(time.Time{})); err != nil {
		return nil, errors.Join(err, l.file.Close())
	}
	return l, nil
}

func (l *loop) now() time.Duration { return time.Since(l.epoch) }

// enqueue has the loop run a task, unless the connection is over.
func (l *loop) enqueue(c *conn, task func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.over {
		return false
	}
	l.tasks = append(l.tasks, task)
	l.rouse()
	return true
}

// rouse is called under mu.
func (l *loop) rouse() {
	if l.called.Store(true); l.asleep {
		l.asleep, l.alarm = false, -1
		_ = l.file.SetReadDeadline(l.epoch)
	}
}

func (l *loop) run() {
	defer l.file.Close()
	poll := func(uintptr) bool {
		l.polled = pollNow(l.epoll, l.events[:])
		l.slept = l.slept || l.polled == 0
		return l.polled > 0
	}
	for {
		if l.polled = 0; len(l.ready) > 0 || !l.sleep(poll) {
			l.polled = pollNow(l.epoll, l.events[:])
		}
		for _, e := range l.events[:l.polled] {
			if s := l.sockets[e.Fd]; s != nil {
				s.notice(e.Events)
			}
		}
		batch := l.ready
		l.ready = l.spare[:0]
		for i, s := range batch {
			s.queued, batch[i] = false, nil
			s.serve()
		}
		l.spare = batch
		now := l.now()
		l.expire(now)
		if l.called.Load() && !l.answer() {
			return
		}
		l.yield(now)
	}
}

// sleep waits for sockets, the first timer or a call. It reports whether it has polled the sockets.
func (l *loop) sleep(poll func(uintptr) bool) bool {
	l.mu.Lock()
	if l.called.Load() {
		l.mu.Unlock()
		return false
	}
	if first := l.timers.first(); first != l.alarm {
		var deadline time.Time
		if l.alarm = first; first != 0 {
			deadline = l.epoch.Add(first)
		}
		_ = l.file.SetReadDeadline(deadline)
	}
	l.asleep = true
	l.mu.Unlock()
	err := l.poller.Read(poll)
	l.mu.Lock()
	if l.asleep = false; err != nil {
		l.alarm = -1
	}
	l.mu.Unlock()
	return err == nil
}

// yield keeps a loop that never sleeps from starving accepts, dials and the admin port.
func (l *loop) yield(now time.Duration) {
	if l.slept {
		l.slept, l.rested = false, now
	} else if now-l.rested > yieldTime {
		l.rested = now
		announce()
		runtime.Gosched()
	}
}

func (l *loop) expire(now time.Duration) {
	for n := len(l.timers); n > 0 && len(l.timers) > 0 && l.timers.first() <= now; n-- {
		heap.Pop(&l.timers).(*timer).owner.due(now)
	}
}

// answer runs what other goroutines have asked for, and reports whether the loop goes on.
func (l *loop) answer() bool {
	l.mu.Lock()
	tasks, woken, stopping := l.tasks, l.woken, l.stopping
	l.tasks, l.woken = nil, l.waking[:0]
	for _, c := range woken {
		c.woken = false
	}
	l.called.Store(stopping)
	l.mu.Unlock()
	for _, task := range tasks {
		task()
	}
	for i, c := range woken {
		c.tick()
		woken[i] = nil
	}
	if l.waking = woken; !stopping {
		return true
	}
	busy := len(tasks) > 0
	for _, s := range l.sockets {
		if s != nil {
			busy = true
			s.conn.cut()
		}
	}
	return busy
}
