package quota

import (
	"math"
	"time"

	"golang.org/x/time/rate"
)

// Rate is a bucket of messages and a bucket of bytes, which a message takes from together.
// The zero value limits nothing. It is not safe for concurrent use.
type Rate struct {
	messages, bytes *rate.Limiter
	latest          time.Time // the latest time that any call has given
}

// NewRate returns full buckets. A zero rate is no limit, and a zero burst is one second's worth.
func NewRate(messages float64, burst int, bytes int64) *Rate {
	r := new(Rate)
	r.Set(time.Time{}, messages, burst, bytes)
	return r
}

// Set changes the rates. Each bucket keeps its tokens, or its debt.
func (r *Rate) Set(now time.Time, messages float64, burst int, bytes int64) {
	now = r.advance(now)
	r.messages = setLimiter(r.messages, now, messages, burst)
	r.bytes = setLimiter(r.bytes, now, float64(bytes), 0)
}

// setLimiter returns l with a new rate and burst. A nil limiter, given or returned, stands for no limit.
func setLimiter(l *rate.Limiter, now time.Time, perSecond float64, burst int) *rate.Limiter {
	if burst == 0 {
		burst = int(min(math.Ceil(perSecond), math.MaxInt32))
	}
	switch {
	case perSecond == 0:
		return nil
	case l == nil:
		return rate.NewLimiter(rate.Limit(perSecond), burst)
	}
	l.SetLimitAt(now, rate.Limit(perSecond))
	l.SetBurstAt(now, burst)
	return l
}

// advance returns the latest time seen so far. A limiter that was given an earlier time
// would add the tokens for the same interval twice.
func (r *Rate) advance(now time.Time) time.Time {
	if now.After(r.latest) {
		r.latest = now
	}
	return r.latest
}

// Wait returns how long a message must wait, or 0. A message larger than the bucket waits for a full bucket.
func (r *Rate) Wait(now time.Time, size int) time.Duration {
	now = r.advance(now)
	return max(wait(r.messages, now, 1), wait(r.bytes, now, size))
}

// Full reports whether the buckets are as they were when new.
func (r *Rate) Full(now time.Time) bool {
	now = r.advance(now)
	return wait(r.messages, now, math.MaxInt) == 0 && wait(r.bytes, now, math.MaxInt) == 0
}

// wait returns how long it takes until l has n tokens or is full, but at most an hour, which keeps the Duration from overflowing.
func wait(l *rate.Limiter, now time.Time, n int) time.Duration {
	if l == nil {
		return 0
	}
	needed := float64(min(n, l.Burst()))
	missing := max(needed-l.TokensAt(now), 0)
	seconds := min(missing/float64(l.Limit()), time.Hour.Seconds())
	return time.Duration(math.Ceil(seconds * float64(time.Second)))
}

// Take charges a message. A bucket with too few tokens goes into debt, which later messages wait for.
func (r *Rate) Take(now time.Time, size int) {
	now = r.advance(now)
	take(r.messages, now, 1)
	take(r.bytes, now, size)
}

func take(l *rate.Limiter, now time.Time, n int) {
	if l == nil {
		return
	}
	// A limiter refuses to reserve more than its burst, so the burst is raised for this one reservation.
	if burst := l.Burst(); n > burst {
		l.SetBurstAt(now, n)
		defer l.SetBurstAt(now, burst)
	}
	l.ReserveN(now, n)
}
