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

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/tlsconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

const (
	// readSize is the most that one socket is read for before the others have their turn.
	readSize = 256 << 10
	// keptOutput is the largest output buffer that a loop keeps between events.
	keptOutput = 2 << 20
	// yieldTime is how long a loop may be busy before it lets other goroutines run.
	yieldTime = 2 * time.Millisecond
	// staleDeadline equals no timer's time, so the poller's deadline is set again before the next sleep.
	staleDeadline time.Duration = -1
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

// adopt gives the connection to the next loop. If it reports false, the connection is untouched.
func (ls *loops) adopt(client net.Conn, early []byte, h Handler) bool {
	next := ls.next.Add(1) % uint32(len(ls.all))
	c := newConn(ls.all[next], h)
	s, err := c.takeOver(turn.Client, client)
	if err != nil {
		return false
	}
	c.enqueue(func() { c.start(s, early) })
	return true
}

func (ls *loops) stop() {
	for _, l := range ls.all {
		l.mu.Lock()
		l.stopping = true
		l.notify()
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
	woken    []*conn // these are owed a Tick
	asleep   bool
	stopping bool
	deadline time.Duration // the poller's: zero for none, or staleDeadline
	notified atomic.Bool   // tasks, woken or stopping need a look; it is read without mu

	events     [256]unix.EpollEvent
	polled     int       // how many of events the last poll filled
	sockets    []*socket // by descriptor
	ready      []*socket // these may have more to read or room to write
	spareReady []*socket // it takes turns with ready, so that a round allocates nothing
	spareWoken []*conn   // the same for woken
	timers     timers
	turn       turn.Turn
	input      []byte
	workspace  tlsconn.Workspace
	busySince  time.Duration // when the loop last slept or yielded
	slept      bool          // in this round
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
	// Setting a deadline fails if the runtime's poller has not taken the file.
	err = errors.Join(err, l.file.SetReadDeadline(time.Time{}))
	if err != nil {
		return nil, errors.Join(err, l.file.Close())
	}
	return l, nil
}

func (l *loop) now() time.Duration { return time.Since(l.epoch) }

// addTask has the loop run a task. The caller holds mu.
func (l *loop) addTask(task func()) {
	l.tasks = append(l.tasks, task)
	l.notify()
}

// notify tells the loop that it has requests. A deadline in the past ends its sleep. The caller holds mu.
func (l *loop) notify() {
	l.notified.Store(true)
	if l.asleep {
		l.asleep = false
		l.deadline = staleDeadline
		_ = l.file.SetReadDeadline(l.epoch)
	}
}

func (l *loop) run() {
	defer l.file.Close()
	// The runtime calls poll before it parks the goroutine, and again whenever epoll has events.
	poll := func(uintptr) bool {
		l.polled = pollNow(l.epoll, l.events[:])
		l.slept = l.slept || l.polled == 0
		return l.polled > 0
	}
	for {
		l.pollSockets(poll)
		l.serveReady()
		now := l.now()
		l.fireTimers(now)
		if l.notified.Load() {
			stopped := l.serveRequests()
			if stopped {
				return
			}
		}
		l.yield(now)
	}
}

// pollSockets passes epoll's events to their sockets. It sleeps first, unless a socket is still ready.
func (l *loop) pollSockets(poll func(uintptr) bool) {
	l.polled = 0
	hasPolled := false
	if len(l.ready) == 0 {
		hasPolled = l.sleep(poll)
	}
	if !hasPolled {
		l.polled = pollNow(l.epoll, l.events[:])
	}
	for _, e := range l.events[:l.polled] {
		if s := l.sockets[e.Fd]; s != nil {
			s.noteEvents(e.Events)
		}
	}
}

// serveReady serves each ready socket once. One that stays ready waits for the next round.
func (l *loop) serveReady() {
	batch := l.ready
	l.ready = l.spareReady[:0]
	for i, s := range batch {
		batch[i] = nil
		s.queued = false
		s.serve()
	}
	l.spareReady = batch
}

// sleep waits for sockets, the first timer or a request. It reports whether it has polled the sockets.
func (l *loop) sleep(poll func(uintptr) bool) bool {
	l.mu.Lock()
	if l.notified.Load() {
		l.mu.Unlock()
		return false
	}
	if first := l.timers.first(); first != l.deadline {
		l.deadline = first
		var deadline time.Time
		if first != 0 {
			deadline = l.epoch.Add(first)
		}
		_ = l.file.SetReadDeadline(deadline)
	}
	l.asleep = true
	l.mu.Unlock()
	err := l.poller.Read(poll)
	l.mu.Lock()
	l.asleep = false
	if err != nil {
		l.deadline = staleDeadline
	}
	l.mu.Unlock()
	return err == nil
}

// yield keeps a loop that never sleeps from starving accepts, dials and the admin port.
func (l *loop) yield(now time.Duration) {
	if l.slept {
		l.slept = false
		l.busySince = now
	} else if now-l.busySince > yieldTime {
		l.busySince = now
		resumeRuntimeMonitor()
		runtime.Gosched()
	}
}

// fireTimers fires the timers that are due. It fires no more than there were, so that a deadline
// which stays in the past cannot hold up the loop.
func (l *loop) fireTimers(now time.Duration) {
	for range len(l.timers) {
		if len(l.timers) == 0 || l.timers.first() > now {
			return
		}
		due := heap.Pop(&l.timers).(*timer)
		due.owner.timerFired(now)
	}
}

// serveRequests runs what other goroutines have asked for, and reports whether the loop has stopped.
func (l *loop) serveRequests() (stopped bool) {
	l.mu.Lock()
	tasks := l.tasks
	woken := l.woken
	stopping := l.stopping
	l.tasks = nil
	l.woken = l.spareWoken[:0]
	for _, c := range woken {
		c.woken = false
	}
	l.notified.Store(stopping) // a loop that is stopping does not sleep again
	l.mu.Unlock()
	for _, task := range tasks {
		task()
	}
	for i, c := range woken {
		c.tick()
		woken[i] = nil
	}
	l.spareWoken = woken
	if !stopping {
		return false
	}
	// Running a task or closing a connection may queue a Done, so the loop stops only after a round with neither.
	idle := len(tasks) == 0
	for _, s := range l.sockets {
		if s != nil {
			idle = false
			s.conn.closeAll()
		}
	}
	return idle
}
