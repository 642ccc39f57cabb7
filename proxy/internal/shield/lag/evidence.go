package lag

import "time"

const (
	// ProofTime is how long the evidence against a message must stand before it is missed.
	ProofTime = 3 * time.Second
	// orderMargin is how much later a delivered message must have been sent to prove a loss in another stream.
	// A slow subscriber can take many seconds to work through what was sent in that time.
	orderMargin = 500 * time.Millisecond
	// reviewPause is the time between two searches of the passed messages.
	reviewPause = 250 * time.Millisecond

	// A round lasts for shortestRound, and for longer where messages have come late. The extra time halves each forgetTime.
	shortestRound = 10 * time.Millisecond
	longestRound  = 2 * time.Second
	forgetTime    = 10 * time.Second

	// A message that the broker has not answered is not withheld, but it must not hold publishers for ever.
	unansweredTime = 2 * time.Second
	// QoS 2 may be waiting for its sender's PUBREL. Others wait long for that only where the subscriber is protected.
	pubrelTime          = 80 * time.Millisecond
	protectedPubrelTime = 10 * time.Second
)

// evidence is what the deliveries have shown of how far the broker has got.
type evidence struct {
	// The present round. It begins with a delivery, so both are zero between rounds.
	began  time.Duration
	oldest time.Duration // when the oldest message that it delivered was sent

	seconds    [4]second     // the same for the rounds that ended in each of the last few seconds
	lastOldest time.Duration // and for the last round, however long ago that was

	dryBefore time.Duration // an answered ping has shown that the broker had nothing which it took before this

	extraRound time.Duration
	lateAt     time.Duration // when a passed message last came
	disorderAt time.Duration // the same, for one that a message of its own stream seemed to have overtaken
	newestAt   time.Duration // when there was last something new to judge by
	reviewAt   time.Duration // zero while a search would find nothing
}

type second struct {
	number int64
	oldest time.Duration
}

func (v *evidence) delivered(now, sentAt time.Duration) {
	if v.began == 0 {
		v.began = now
		v.oldest = sentAt
	}
	v.oldest = min(v.oldest, sentAt)
}

func (v *evidence) cameLate(now time.Duration, e *entry) {
	v.extraRound = min(max(v.extra(now), 2*(now-e.passedAt)), longestRound)
	v.lateAt = now
	v.dryBefore = 0
	if e.overtaken { // another publisher sends the same content, perhaps not through sluice
		v.disorderAt = now
	}
}

func (v *evidence) extra(now time.Duration) time.Duration {
	return v.extraRound >> ((now - v.lateAt) / forgetTime)
}

// oldestLately is when the oldest message was sent that has been delivered in the last ProofTime, or else in the last round.
func (v *evidence) oldestLately(now time.Duration) time.Duration {
	oldest := v.lastOldest
	if v.began != 0 {
		oldest = min(oldest, v.oldest)
	}
	for _, s := range v.seconds {
		if s.oldest != 0 && s.number >= int64((now-ProofTime)/time.Second) {
			oldest = min(oldest, s.oldest)
		}
	}
	return oldest
}

// noteNews has the passed messages searched for a while.
func (v *evidence) noteNews(now time.Duration) {
	v.newestAt = now
	if v.reviewAt == 0 {
		v.reviewAt = now + reviewPause
	}
}

// RoundLength is how far the broker has been seen to depart from the order in which it was sent messages.
func (l *Log) RoundLength(now time.Duration) time.Duration {
	return shortestRound + l.evidence.extra(now)
}

// RoundBegan is when the present round began, or zero if there has been no delivery since the last.
func (l *Log) RoundBegan() time.Duration { return l.evidence.began }

// EndRound passes what the broker took before anything that it delivered in this round was sent.
// The caller sees to it that the round has had its length, and that the broker was free to deliver in it.
func (l *Log) EndRound(now time.Duration) {
	v := &l.evidence
	number := int64(now / time.Second)
	s := &v.seconds[number%int64(len(v.seconds))]
	if s.number != number || s.oldest == 0 || v.oldest < s.oldest {
		*s = second{number: number, oldest: v.oldest}
	}
	v.lastOldest = v.oldest
	v.began = 0
	v.oldest = 0
	l.PassBefore(now, v.lastOldest)
}

// RanDry is PassBefore for a broker that has been shown to have nothing to deliver.
func (l *Log) RanDry(now, before time.Duration) {
	l.evidence.dryBefore = before
	l.PassBefore(now, before)
}

// PassBefore passes the messages that the broker had taken before some time.
func (l *Log) PassBefore(now, before time.Duration) {
	l.lists[due].each(l.slots, func(i int32) bool {
		e := &l.slots[i]
		if e.presumedTakenAt() < before {
			l.pass(now, i)
		}
		return e.sentAt < before
	})
	l.passUnlogged(before)
	if l.PassedSince() != 0 {
		l.evidence.noteNews(now)
	}
}

func (e *entry) presumedTakenAt() time.Duration {
	switch {
	case e.takenAt != 0:
		return e.takenAt
	case e.qos == 2 && e.protected:
		return e.sentAt + protectedPubrelTime
	case e.qos == 2:
		return e.sentAt + pubrelTime
	}
	return e.sentAt + unansweredTime
}

// passStream passes the messages that a delivered one has overtaken in its own stream.
func (l *Log) passStream(now time.Duration, delivered *entry) {
	if delivered.hasTwin {
		return
	}
	for later := delivered; later.previous != 0; {
		e := &l.slots[later.previous]
		isEarlier := e.serial != 0 && int32(later.serial-e.serial) > 0
		isJudged := e.overtaken || e.state == missed
		awaitsPubrel := e.qos == 2 && e.takenAt == 0
		if !isEarlier || e.stream != delivered.stream || isJudged || awaitsPubrel {
			return
		}
		if e.state == due {
			l.pass(now, later.previous)
		}
		e.passedAt = now
		e.overtaken = !e.hasTwin // its own delivery may have been put down to the twin
		l.evidence.noteNews(now)
		if e.hasTwin {
			return
		}
		later = e
	}
}

func (l *Log) pass(now time.Duration, i int32) {
	l.counts.Released += l.slots[i].amount().Messages
	l.move(now, i, passed)
}

// ReviewAt is when to call Review, or zero.
func (l *Log) ReviewAt() time.Duration { return l.evidence.reviewAt }

// Review counts as missed the passed messages against which the deliveries have stood for long enough.
func (l *Log) Review(now time.Duration) {
	v := &l.evidence
	l.MissBefore(now, min(v.oldestLately(now)-orderMargin, now-ProofTime))
	v.reviewAt = 0
	mayRipen := now < v.newestAt+ProofTime+2*time.Second
	if mayRipen && l.PassedSince() != 0 {
		v.reviewAt = now + reviewPause
	}
}

// MissBefore counts as missed the passed messages that the broker had taken before some time,
// and those that were overtaken in their own stream ProofTime ago.
func (l *Log) MissBefore(now, before time.Duration) { l.missBefore(now, before, now-ProofTime) }

func (l *Log) missBefore(now, before, overtakenBy time.Duration) {
	l.lists[passed].each(l.slots, func(i int32) bool {
		e := &l.slots[i]
		longOvertaken := e.overtaken && e.passedAt <= overtakenBy && l.evidence.disorderAt <= max(now-ProofTime, 0)
		arrivedBy := e.takenAt + time.Duration(e.uploadTime)*time.Second
		if e.takenAt != 0 && (longOvertaken || arrivedBy < before) {
			l.miss(now, i)
		}
		return true
	})
	l.missUnlogged(before)
}

func (l *Log) miss(now time.Duration, i int32) {
	if l.isExcused(&l.slots[i]) {
		l.remove(i)
		return
	}
	l.counts.Missed++
	l.move(now, i, missed)
}
