package driver

import (
	"container/heap"
	"time"
)

// timer is a connection's entry in its loop's heap. Most events postpone a deadline. To save reordering the heap
// each time, a timer is only ever brought forward, and its owner checks its deadlines when it fires.
type timer struct {
	at    time.Duration
	place int // one more than its index, and zero if it is not in the heap
	owner *conn
}

type timers []*timer

// fireBy has t fire no later than at. Zero asks for nothing.
func (ts *timers) fireBy(t *timer, at time.Duration) {
	switch {
	case at == 0:
	case t.place == 0:
		t.at = at
		heap.Push(ts, t)
	case at < t.at:
		t.at = at
		heap.Fix(ts, t.place-1)
	}
}

func (ts *timers) cancel(t *timer) {
	if t.place != 0 {
		heap.Remove(ts, t.place-1)
	}
}

func (ts *timers) first() time.Duration {
	if len(*ts) == 0 {
		return 0
	}
	return (*ts)[0].at
}

func (ts *timers) Len() int           { return len(*ts) }
func (ts *timers) Less(i, j int) bool { return (*ts)[i].at < (*ts)[j].at }

func (ts *timers) Swap(i, j int) {
	s := *ts
	s[i], s[j] = s[j], s[i]
	s[i].place = i + 1
	s[j].place = j + 1
}

func (ts *timers) Push(t any) {
	*ts = append(*ts, t.(*timer))
	t.(*timer).place = len(*ts)
}

func (ts *timers) Pop() any {
	last := len(*ts) - 1
	t := (*ts)[last]
	(*ts)[last] = nil
	*ts = (*ts)[:last]
	t.place = 0
	return t
}
