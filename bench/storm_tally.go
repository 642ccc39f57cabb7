package main

import (
	"sync"
	"time"
)

// The times in this file count from the start of the storm.
const (
	// quietInterval is the time between two messages of a quiet client.
	quietInterval = 20 * time.Millisecond
	// lossMargin is how long after the flood's end a message must be due for its delivery to show that
	// the earlier ones will never come. Silence would not show that, as a broker may stall for longer.
	lossMargin = 2 * time.Second
)

// floodTally counts the flood's deliveries. A message that comes twice counts once.
type floodTally struct {
	mu      sync.Mutex
	seen    []bool // by message number
	missing int
	end     time.Duration // of the latest first delivery or ack
}

func newFloodTally(messages int) *floodTally {
	return &floodTally{seen: make([]bool, messages), missing: messages}
}

func (f *floodTally) delivered(number int, at time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.seen[number] {
		return
	}
	f.seen[number] = true
	f.missing--
	f.end = max(f.end, at)
}

func (f *floodTally) acknowledged(at time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.end = max(f.end, at)
}

func (f *floodTally) state() (missing int, end time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.missing, f.end
}

// quietOutcome covers the messages of a quiet client that were due while the flood lasted.
type quietOutcome struct {
	Messages  int     `json:"messages"`
	Lost      int     `json:"lost"`
	P99Millis float64 `json:"p99_ms"` // of those that were delivered
}

// quietTally times a quiet client's messages from when they were due to their first delivery.
// Timing them from the write would hide the wait of a client whose socket is full.
type quietTally struct {
	mu     sync.Mutex
	delays map[int]time.Duration // by message number
	newest int                   // the highest number that was delivered
}

func dueTime(number int) time.Duration { return time.Duration(number) * quietInterval }

func (q *quietTally) delivered(number int, at time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.delays == nil {
		q.delays = map[int]time.Duration{}
	}
	if _, repeated := q.delays[number]; !repeated {
		q.delays[number] = at - dueTime(number)
	}
	q.newest = max(q.newest, number)
}

// provesLoss reports whether a message has come that was due well after the flood's end.
func (q *quietTally) provesLoss(end time.Duration) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return dueTime(q.newest) >= end+lossMargin
}

// isSettled reports whether each message that was due by the flood's end has come or is known to be lost.
func (q *quietTally) isSettled(end time.Duration) bool {
	return q.provesLoss(end) || q.outcome(end).Lost == 0
}

// outcome leaves out the messages that were due after the flood's end, which would flatter the percentile.
func (q *quietTally) outcome(end time.Duration) quietOutcome {
	q.mu.Lock()
	defer q.mu.Unlock()
	due := int(end/quietInterval) + 1
	var delays []time.Duration
	for number, delay := range q.delays {
		if number < due {
			delays = append(delays, delay)
		}
	}
	return quietOutcome{Messages: due, Lost: due - len(delays), P99Millis: micros(quantile(delays, 0.99)) / 1000}
}
