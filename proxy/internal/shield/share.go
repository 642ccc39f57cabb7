package shield

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

const (
	// A connection is looked at when it has had no answer for overdueFactor times the usual ack time, and at least for minOverdue.
	overdueFactor = 4
	minOverdue    = 200 * time.Millisecond
)

// windowShare is one connection's part in a window. It gathers what an event takes and frees, so that
// the window's lock is taken once for a batch. Only that connection's events touch it, but for waiter.
type windowShare struct {
	window *window
	waiter credit.Waiter // under the window's lock

	booked   credit.Amount // in flight, with credit
	observed credit.Amount // in flight, without credit
	spare    credit.Amount // borrowed, and not used yet
	freed    credit.Amount // answered or expired, and not given back yet
	reported credit.Amount // how much of observed the window knows of

	// The answers that the controller has not seen yet, which all took ackTime.
	answers credit.Amount
	ackTime time.Duration

	silentSince time.Duration // its last answer, or the first message after it had none owed
	checkAt     time.Duration // when to look at that silence; zero with nothing in flight

	reportedLive int32 // its part of the window's liveInFlight

	inLine       bool // as far as it knows: it may have been granted credit since
	isLive       bool
	isIgnored    bool // written under the window's lock
	everAnswered bool
	gotAnswer    bool // in this event
}

// take reports whether there is credit for a message, and takes it if so.
func (s *windowShare) take(now time.Duration, r credit.Request, weight int) bool {
	if !s.spare.Covers(r.Size) {
		s.borrow(now, r, weight)
	}
	if !s.spare.Covers(r.Size) {
		return false
	}
	one := credit.Of(1, r.Size)
	s.noteSent(now, r)
	s.spare = s.spare.Minus(one)
	s.booked = s.booked.Plus(one)
	return true
}

func (s *windowShare) borrow(now time.Duration, r credit.Request, weight int) {
	w := s.lock(now)
	defer w.mu.Unlock()
	s.flush()
	s.spare = s.spare.Plus(s.waiter.Collect())
	if !s.spare.Covers(r.Size) {
		w.giveBack(s, s.spare)
		s.spare = w.lend(s, r, weight)
	}
	w.dispatch(&s.waiter)
	s.spare = s.spare.Plus(s.waiter.Collect())
	s.inLine = s.waiter.Waiting()
	s.isLive = r.Live
	s.reportLive()
}

// observe counts a message that goes without credit, and reports whether there would have been some.
func (s *windowShare) observe(now time.Duration, r credit.Request) (free bool) {
	w := s.lock(now)
	defer w.mu.Unlock()
	s.flush()
	w.dispatch(nil)
	free = w.limitFor(r.Live).Admits(w.used.Plus(w.observed), r.Size)
	s.noteSent(now, r)
	s.observed = s.observed.Plus(credit.Of(1, r.Size))
	s.reportObserved()
	return free
}

func (s *windowShare) noteSent(now time.Duration, r credit.Request) {
	s.isLive = r.Live
	if s.checkAt == 0 {
		s.silentSince = now
		s.checkAt = now + minOverdue
	}
}

// endBooking frees the credit of one message. Messages that went in observe mode are taken to be the oldest.
func (s *windowShare) endBooking(size int) {
	from := &s.booked
	if s.observed.Messages > 0 {
		from = &s.observed
	}
	one := credit.Amount{Messages: 1, Bytes: min(int64(size), from.Bytes)}
	if from.Messages == 1 {
		one = *from // sizes can have been mixed up between the two, at a change of mode
	}
	*from = from.Minus(one)
	if from == &s.booked {
		s.freed = s.freed.Plus(one)
	}
}

// answered takes the time of the broker's first answer to a message.
func (s *windowShare) answered(now, ackTime time.Duration, size int) {
	if s.answers.Messages > 0 && ackTime != s.ackTime {
		w := s.lock(now)
		s.flushAnswers()
		w.mu.Unlock()
	}
	s.answers = s.answers.Plus(credit.Of(1, size))
	s.ackTime = ackTime
	s.gotAnswer = true
	s.everAnswered = true
}

func (s *windowShare) lock(now time.Duration) *window {
	w := s.window
	w.mu.Lock()
	w.now = max(w.now, now)
	return w
}

// flush tells the window what has been answered. The caller holds the lock, and then calls dispatch.
func (s *windowShare) flush() {
	w := s.window
	if s.answers.Messages > 0 {
		s.flushAnswers()
	}
	w.peak = max(w.peak, int64(w.creditsOf(w.taken().Minus(s.spare))))
	w.giveBack(s, s.freed)
	s.freed = credit.Amount{}
	s.reportObserved()
	s.reportLive()
}

func (s *windowShare) flushAnswers() {
	w := s.window
	s.setIgnored(false)
	w.sample(s.answers, s.ackTime, false)
	s.answers = credit.Amount{}
	if s.isLive {
		w.lastLiveAnswer = w.now
	}
}

func (s *windowShare) reportObserved() {
	s.window.observed = s.window.observed.Plus(s.observed).Minus(s.reported)
	s.reported = s.observed
}

func (s *windowShare) reportLive() {
	var live int32
	if s.isLive && s.everAnswered {
		live = int32(s.booked.Messages + s.spare.Messages)
	}
	s.window.liveInFlight += int64(live - s.reportedLive)
	s.reportedLive = live
}

// setIgnored moves the connection, and its credit, to the other account. The caller holds the lock.
func (s *windowShare) setIgnored(ignored bool) {
	if ignored == s.isIgnored {
		return
	}
	w := s.window
	if s.waiter.Waiting() {
		w.lineOf(s).Leave(&s.waiter)
		s.waiter.Wake() // to join the other line
	}
	holds := s.booked.Plus(s.spare).Plus(s.freed).Plus(s.waiter.Granted)
	w.giveBack(s, holds)
	s.isIgnored = ignored
	if ignored {
		w.ignored = w.ignored.Plus(holds)
	} else {
		w.used = w.used.Plus(holds)
	}
}

// settle ends an event: what was borrowed or freed goes back. It returns when it wants to be called again, or zero.
// brokerRead says that sluice is reading the broker, without which its silence means nothing.
func (s *windowShare) settle(now time.Duration, waiting, brokerRead bool) time.Duration {
	inFlight := s.booked.Plus(s.observed)
	switch {
	case inFlight.Messages == 0:
		s.checkAt = 0
	case s.gotAnswer || !brokerRead:
		s.silentSince = now
		s.checkAt = now + minOverdue
	}
	s.gotAnswer = false

	checkDue := s.checkAt != 0 && s.checkAt <= now
	noLongerIgnored := s.isIgnored && inFlight.Messages == 0
	if checkDue || noLongerIgnored || s.hasNews(waiting) {
		w := s.lock(now)
		defer w.mu.Unlock()
		s.flush()
		if !waiting {
			w.lineOf(s).Leave(&s.waiter)
			s.spare = s.spare.Plus(s.waiter.Collect())
			s.inLine = false
		}
		w.giveBack(s, s.spare)
		s.spare = credit.Amount{}
		s.reportLive()
		if checkDue {
			s.checkSilence(now, inFlight)
		} else if noLongerIgnored {
			s.setIgnored(false)
		}
		w.dispatch(nil)
	}
	return s.checkAt
}

func (s *windowShare) hasNews(waiting bool) bool {
	var none credit.Amount
	hasCredit := s.spare != none || s.freed != none
	hasAnswers := s.answers != none || s.observed != s.reported
	leavesLine := s.inLine && !waiting
	return hasCredit || hasAnswers || leavesLine
}

// checkSilence tells a broker that ignores this connection from one that is slow or stalled for all.
func (s *windowShare) checkSilence(now time.Duration, inFlight credit.Amount) {
	w := s.window
	s.checkAt = now + minOverdue
	silence := now - s.silentSince
	othersAnswered := w.newestAnswered > s.silentSince
	switch {
	case s.isIgnored:
	case !othersAnswered:
		w.sample(inFlight, silence, true)
	case silence >= overdueFactor*w.ackTime:
		s.setIgnored(true)
	}
}

// close gives back everything.
func (s *windowShare) close() {
	s.freed = s.freed.Plus(s.booked)
	s.booked = credit.Amount{}
	s.observed = credit.Amount{}
	s.settle(0, false, false)
}
