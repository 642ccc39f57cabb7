package shield

import (
	"cmp"
	"math"
	"sync"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

const (
	// startSize is where a window that adapts begins.
	startSize = 128
	// maxLoan is the most credit that a connection borrows for one event, so as to take the lock once for a batch.
	maxLoan = 32
	// While there has been live traffic within liveMemory, backlogs leave one part in liveReserve of the ceiling to it.
	liveMemory  = 5 * time.Second
	liveReserve = 32
	// noByteLimit stands for max_inflight_bytes = 0.
	noByteLimit = 1 << 50
)

// window is the credit that all connections to one broker address share. It counts messages and bytes.
//
// Backlogs keep to the size that the controller sets. Live traffic may exceed that, and nothing exceeds the ceiling.
// A connection that the broker leaves unanswered while it answers others is "ignored". What it has in flight is no
// load on the broker, so it counts against the ceiling only, and it gets more only while half of that is free.
type window struct {
	fleet *fleet

	mu         sync.Mutex
	portion    portion
	byteLimit  int64 // max_inflight_bytes
	floor      int
	controller credit.Controller
	ceiling    credit.Amount // this replica's share
	size       credit.Amount

	used         credit.Amount // in flight, lent or granted
	ignored      credit.Amount // the same, for ignored connections
	observed     credit.Amount // in flight from connections in observe mode, which take no credit
	liveInFlight int64         // messages that live connections have in flight or have borrowed, if the broker answers them
	line         credit.Line
	ignoredLine  credit.Line

	now            time.Duration // as of the latest event
	lastLiveAnswer time.Duration
	newestAnswered time.Duration // when the most recently sent of the answered messages was sent
	ackTime        time.Duration // a moving mean
	ackTimes       stats.Durations

	// For the leases of a cluster, since their last round.
	peak   int64
	waited bool
}

func newWindow(f *fleet, owner string) *window {
	return &window{fleet: f, portion: portion{owner: owner, setting: "max_inflight"}}
}

func (w *window) configure(c *config.Upstream) {
	w.mu.Lock()
	defer w.mu.Unlock()
	isNew := w.portion.configure(w.fleet, float64(c.MaxInflight), true)
	if isNew {
		w.fleet.requestLease(w)
	}
	w.byteLimit = cmp.Or(c.MaxInflightBytes, noByteLimit)
	w.line.MessageBytes = int(c.MaxInflightBytes / int64(max(c.MaxInflight, 1)))
	w.controller = controllerFor(c.Adaptive, w.controller)
	if c.Adaptive != nil {
		w.floor = c.Adaptive.MinInflight
	}
	w.setCeiling()
}

// controllerFor returns the controller that the settings ask for. If that is the kind in use, what it has learnt stays.
func controllerFor(a *config.Adaptive, inUse credit.Controller) credit.Controller {
	switch {
	case a == nil:
		return new(credit.Fixed)
	case a.TargetLatency > 0:
		if c, ok := inUse.(*credit.Latency); ok {
			c.Target = a.TargetLatency
			return c
		}
		return credit.NewLatency(startSize, a.TargetLatency)
	}
	if c, ok := inUse.(*credit.Throughput); ok {
		return c
	}
	return credit.NewThroughput(startSize)
}

// setCeiling follows a change of the limit, or of this replica's share of it.
func (w *window) setCeiling() {
	w.ceiling = w.amountOf(int(w.portion.share))
	w.controller.SetRange(w.floor, int(w.portion.share))
	w.size = w.amountOf(w.controller.Size())
	w.dispatch(nil)
}

// amountOf gives a number of credits their part of max_inflight_bytes.
func (w *window) amountOf(credits int) credit.Amount {
	return credit.Amount{Messages: int64(credits), Bytes: int64(float64(w.byteLimit) * float64(credits) / w.portion.limit)}
}

// creditsOf is how much of the window an amount fills, by its number or by its bytes.
func (w *window) creditsOf(a credit.Amount) float64 {
	return max(float64(a.Messages), float64(a.Bytes)/float64(w.byteLimit)*w.portion.limit)
}

// limitFor is what live traffic, or else a backlog, must keep within.
func (w *window) limitFor(live bool) credit.Amount {
	room := w.ceiling.Minus(w.ignored)
	if !live {
		room = room.Minus(w.reserve())
	}
	if live || w.line.BacklogsDue() {
		return room
	}
	return credit.Amount{Messages: min(room.Messages, w.size.Messages), Bytes: min(room.Bytes, w.size.Bytes)}
}

// reserve is the part of the ceiling that is kept for live traffic.
func (w *window) reserve() credit.Amount {
	if w.lastLiveAnswer == 0 || w.now >= w.lastLiveAnswer+liveMemory {
		return credit.Amount{}
	}
	return w.ceiling.Part(liveReserve)
}

// lend returns credit for a request, and perhaps for those behind it, or puts its waiter in line.
func (w *window) lend(s *windowShare, r credit.Request, weight int) credit.Amount {
	// The last of the reserve is for connections that the broker has been seen to answer.
	reserve := w.reserve().Messages
	if !s.everAnswered && reserve > 0 && w.taken().Messages >= w.ceiling.Messages-reserve/2 {
		r.Live = false
	}
	limit := w.limitFor(r.Live)
	if !s.isIgnored && w.line.Len() == 0 && limit.Admits(w.used, r.Size) {
		room := limit.Minus(w.used).Part(8) // the rest is for other cores meanwhile
		n := min(int64(r.Ready), maxLoan, room.Messages, room.Bytes/int64(max(r.Size, 1)))
		loan := credit.Of(max(int(n), 1), r.Size)
		w.used = w.used.Plus(loan)
		return loan
	}
	w.lineOf(s).Join(&s.waiter, r, credit.Turn(weight, w.size))
	w.dispatch(&s.waiter)
	loan := s.waiter.Collect()
	if loan.Messages == 0 {
		w.noteWait()
	}
	return loan
}

// dispatch grants all the credit that is free to those that wait.
func (w *window) dispatch(awake *credit.Waiter) {
	for first := w.line.First(); first != nil; first = w.line.First() {
		if w.limitFor(first.Live()).Admits(w.used, first.Size()) {
			granted := w.line.Grant(first, awake)
			w.used = w.used.Plus(granted)
			continue
		}
		// Backlogs that fill all but the reserve have more than their half, so live traffic need not wait for their turn.
		backlogsFillCeiling := w.taken().Messages >= w.ceiling.Minus(w.reserve()).Messages && w.liveInFlight < w.reserve().Messages
		if !w.line.BacklogsDue() || !backlogsFillCeiling {
			break
		}
		w.line.ResetLead()
	}
	for first := w.ignoredLine.First(); first != nil; first = w.ignoredLine.First() {
		if !w.ceiling.Part(2).Admits(w.taken(), first.Size()) {
			break
		}
		granted := w.ignoredLine.Grant(first, awake)
		w.ignored = w.ignored.Plus(granted)
	}
}

func (w *window) lineOf(s *windowShare) *credit.Line {
	if s.isIgnored {
		return &w.ignoredLine
	}
	return &w.line
}

// giveBack frees credit of a connection's. The caller then calls dispatch.
func (w *window) giveBack(s *windowShare, a credit.Amount) {
	if s.isIgnored {
		w.ignored = w.ignored.Minus(a)
	} else {
		w.used = w.used.Minus(a)
	}
}

func (w *window) noteWait() {
	if !w.waited && w.ceiling.Messages == 0 {
		w.fleet.requestLease(w)
	}
	w.waited = true
}

// sample hands the controller some answers, before their credit is given back.
func (w *window) sample(answers credit.Amount, ackTime time.Duration, overdue bool) {
	inFlight := w.creditsOf(w.used.Plus(w.observed))
	w.controller.Observe(w.now, credit.Sample{
		AckTime:  ackTime,
		Answers:  int(answers.Messages),
		Credits:  w.creditsOf(answers),
		InFlight: inFlight,
		Full:     w.line.Len() > 0 || inFlight >= float64(w.size.Messages),
		Overdue:  overdue,
	})
	if size := w.controller.Size(); int64(size) != w.size.Messages {
		w.size = w.amountOf(size)
	}
	if !overdue {
		w.newestAnswered = max(w.newestAnswered, w.now-ackTime)
		w.ackTime += (ackTime - w.ackTime) / 16
		w.ackTimes.Add(ackTime, answers.Messages)
	}
}

func (w *window) taken() credit.Amount { return w.used.Plus(w.ignored) }

func (w *window) waiting() int { return w.line.Len() + w.ignoredLine.Len() }

func (w *window) requests(urgent bool) []ShareRequest {
	w.mu.Lock()
	defer w.mu.Unlock()
	inUse := w.creditsOf(w.taken())
	demand := math.Ceil(max(float64(w.peak), inUse) * headroom)
	if w.waited && w.size.Messages >= w.ceiling.Messages { // else it is the adapted size that binds
		demand = w.portion.limit
	}
	c := w.portion.request(w.fleet, w, &w.mu, demand, func(bool) { w.setCeiling() })
	c.Whole = true
	c.Standby = true
	c.InUse = float64(w.taken().Messages)
	if !urgent {
		w.peak = 0
		w.waited = w.waiting() > 0
	}
	return []ShareRequest{c}
}

func (w *window) idle() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.peak == 0 && w.taken().Messages == 0 && w.waiting() == 0
}

func (w *window) load() stats.Load {
	w.mu.Lock()
	defer w.mu.Unlock()
	return stats.Load{Window: w.size.Messages, InFlight: w.taken().Plus(w.observed).Messages, AckTimes: w.ackTimes}
}

func (w *window) status() []stats.SharedLimit {
	w.mu.Lock()
	defer w.mu.Unlock()
	inUse := w.taken().Plus(w.observed)
	messages := w.portion.status(float64(inUse.Messages), w.waiting())
	messages.Current = float64(w.size.Messages)
	messages.Adapted = w.size.Messages < w.ceiling.Messages
	if w.byteLimit == noByteLimit {
		return []stats.SharedLimit{messages}
	}
	inBytes := stats.SharedLimit{
		Setting:    "max_inflight_bytes",
		Configured: float64(w.byteLimit),
		Current:    float64(w.size.Bytes),
		Adapted:    messages.Adapted,
		InUse:      float64(inUse.Bytes),
	}
	if first := w.line.First(); first != nil && w.used.Bytes+int64(first.Size()) > w.size.Bytes {
		inBytes.Waiting = w.line.Len()
	}
	return []stats.SharedLimit{messages, inBytes}
}
