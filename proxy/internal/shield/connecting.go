package shield

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// The number of CONNECTs that may await the broker starts at startConnecting, and never adapts below minConnecting.
	startConnecting = 32
	minConnecting   = 4
	// startSubscribing is lower, as a SUBSCRIBE can cost a broker far more, and a baseline that is taken under load is slow to come down.
	startSubscribing = 8
	// weighTime is how long an unanswered CONNECT or SUBSCRIBE counts against the adapted size.
	weighTime = 2 * time.Second
)

// connectWindow limits the CONNECTs that await an upstream's answer. New clients' SUBSCRIBEs have a window too.
// They never wait for it, but CONNECTs do, so that a broker which is busy with subscriptions is sent fewer new clients.
type connectWindow struct {
	fleet *fleet

	mu                   sync.Mutex
	ceiling              int // zero is no limit
	connects, subscribes stage
	newcomers            newcomers
	unanswered           int       // CONNECTs, whether or not they still weigh
	line                 list.List // of *connectSlot
	timer                *time.Timer
}

// stage is one kind of request that new clients have at the broker. The two kinds take different times,
// so each has a controller of its own.
type stage struct {
	controller credit.Controller
	weighing   list.List     // of *connectSlot, oldest first
	ackTime    time.Duration // a moving mean
	overshotAt time.Duration // when it last had far more than its size
}

func (s *stage) configure(c *config.Upstream, start int) {
	_, adapts := s.controller.(*credit.Throughput)
	switch {
	case c.Adaptive == nil:
		s.controller = new(credit.Fixed)
	case !adapts:
		s.controller = credit.NewEagerThroughput(start)
	}
	s.controller.SetRange(minConnecting, c.MaxConnecting)
}

func (s *stage) stopWeighing(slot *connectSlot) {
	if slot.weighs != nil {
		s.weighing.Remove(slot.weighs)
		slot.weighs = nil
	}
}

// nextExpiry is when the oldest stops weighing, or zero.
func (s *stage) nextExpiry() time.Duration {
	if s.weighing.Len() == 0 {
		return 0
	}
	return s.weighing.Front().Value.(*connectSlot).began + weighTime
}

func (s *stage) expire(now time.Duration) {
	for s.weighing.Len() > 0 && s.nextExpiry() <= now {
		s.stopWeighing(s.weighing.Front().Value.(*connectSlot))
	}
}

// connectSlot is one CONNECT, or one client's first SUBSCRIBEs. The window's lock guards it.
type connectSlot struct {
	began     time.Duration
	isConnect bool
	started   chan struct{} // closed when a slot that had to wait may go
	inLine    *list.Element
	weighs    *list.Element
}

func (w *connectWindow) configure(c *config.Upstream) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ceiling = c.MaxConnecting
	w.connects.configure(c, startConnecting)
	w.subscribes.configure(c, startSubscribing)
	w.dispatch()
}

// enter waits for room for a CONNECT. It returns a nil slot if there was none, or if ctx ended first.
// A client that has waited for maxWait goes if it is under the ceiling: the adapted size is only a guess, and no reason to refuse it.
func (w *connectWindow) enter(ctx context.Context, maxWait time.Duration) *connectSlot {
	slot := w.join()
	if slot.started == nil {
		return slot
	}
	timeout := time.NewTimer(maxWait)
	defer timeout.Stop()
	select {
	case <-slot.started:
	case <-timeout.C:
	case <-ctx.Done():
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if slot.inLine == nil {
		return slot
	}
	w.line.Remove(slot.inLine)
	slot.inLine = nil
	if ctx.Err() != nil || w.atCeiling() {
		return nil
	}
	w.start(slot)
	return slot
}

func (w *connectWindow) join() *connectSlot {
	w.mu.Lock()
	defer w.mu.Unlock()
	slot := &connectSlot{isConnect: true}
	w.dispatch()
	if w.line.Len() == 0 && w.hasRoom() {
		w.start(slot)
		return slot
	}
	slot.started = make(chan struct{})
	slot.inLine = w.line.PushBack(slot)
	w.dispatch() // to set the timer
	return slot
}

// enterAnyway starts a slot without a wait, and reports whether there was room for it.
func (w *connectWindow) enterAnyway(isConnect bool) (slot *connectSlot, hadRoom bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dispatch()
	hadRoom = w.hasRoom()
	slot = &connectSlot{isConnect: isConnect}
	w.start(slot)
	return slot, hadRoom
}

func (w *connectWindow) stageOf(slot *connectSlot) *stage {
	if slot.isConnect {
		return &w.connects
	}
	return &w.subscribes
}

func (w *connectWindow) start(slot *connectSlot) {
	slot.began = w.fleet.now()
	slot.weighs = w.stageOf(slot).weighing.PushBack(slot)
	if slot.isConnect {
		w.unanswered++
	} else {
		w.newcomers.subscribed()
	}
}

func (w *connectWindow) atCeiling() bool { return w.ceiling > 0 && w.unanswered >= w.ceiling }

// isFull reports whether a stage's size keeps the next CONNECT waiting.
func (w *connectWindow) isFull(s *stage) bool { return w.inFlight(s) >= s.controller.Size() }

// inFlight is the load on a stage. For SUBSCRIBEs it includes those that new clients are about to send.
// Without them, a broker that is quick to accept would be let in a whole crowd before the first SUBSCRIBE came.
func (w *connectWindow) inFlight(s *stage) int {
	if s == &w.connects {
		return s.weighing.Len()
	}
	// Where logins are the slower of the two, their SUBSCRIBEs come spread out, and fewer are in flight at once.
	overlap := 1.0
	switch {
	case w.newcomers.subscribers < startSubscribing:
		overlap = 0 // a few subscribers are too little evidence to hold CONNECTs under their own size
	case s.ackTime > 0 && s.ackTime < w.connects.ackTime:
		overlap = float64(s.ackTime) / float64(w.connects.ackTime)
	}
	coming := float64(w.connects.weighing.Len())*overlap + float64(len(w.newcomers.acceptedAt))
	return s.weighing.Len() + int(coming*w.newcomers.partThatSubscribes())
}

func (w *connectWindow) hasRoom() bool {
	if w.ceiling == 0 {
		return true
	}
	return !w.atCeiling() && !w.isFull(&w.connects) && !w.isFull(&w.subscribes)
}

// accepted notes a client that may be about to subscribe. It comes before its slot is left.
func (w *connectWindow) accepted() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.newcomers.acceptedAt = append(w.newcomers.acceptedAt, w.fleet.now())
}

// leave ends a slot. answered says that the broker answered what it was for, so that its time is a sample.
func (w *connectWindow) leave(slot *connectSlot, answered bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := w.stageOf(slot)
	now := w.fleet.now()
	// SUBSCRIBEs do not wait, so the first crowd can overshoot. Its times would be taken for those of the size.
	if !slot.isConnect && s.weighing.Len() > 2*max(s.controller.Size(), startSubscribing) {
		s.overshotAt = now
	}
	if answered && w.ceiling > 0 && slot.began >= s.overshotAt {
		s.ackTime += (now - slot.began - s.ackTime) / 16
		s.controller.Observe(now, credit.Sample{
			AckTime:  now - slot.began,
			Answers:  1,
			Credits:  1,
			InFlight: float64(max(w.inFlight(s), 1)),
			Full:     w.line.Len() > 0 && w.isFull(s),
		})
	}
	s.stopWeighing(slot)
	if slot.isConnect {
		w.unanswered--
	}
	w.dispatch()
}

// dispatch starts as many of those in line as there is room for. If any are left, it runs again when the next slot stops weighing.
func (w *connectWindow) dispatch() {
	now := w.fleet.now()
	w.connects.expire(now)
	w.subscribes.expire(now)
	w.newcomers.expire(now)
	for w.line.Len() > 0 && w.hasRoom() {
		slot := w.line.Remove(w.line.Front()).(*connectSlot)
		slot.inLine = nil
		w.start(slot)
		close(slot.started)
	}
	next := turn.Earlier(w.connects.nextExpiry(), w.subscribes.nextExpiry())
	next = turn.Earlier(next, w.newcomers.nextExpiry())
	switch {
	case w.line.Len() == 0 || next == 0:
	case w.timer == nil:
		w.timer = time.AfterFunc(next-now, w.onExpiry)
	default:
		w.timer.Reset(next - now)
	}
}

func (w *connectWindow) onExpiry() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.dispatch()
}

func (w *connectWindow) status() stats.SharedLimit {
	w.mu.Lock()
	defer w.mu.Unlock()
	return stats.SharedLimit{
		Setting:    "max_connecting",
		Configured: float64(w.ceiling),
		Current:    float64(w.connects.controller.Size()),
		Adapted:    w.connects.controller.Size() < w.ceiling,
		InUse:      float64(w.unanswered),
		Waiting:    w.line.Len(),
	}
}
