package account

import (
	"slices"
	"time"
)

// inHandGrain is how exactly the age of a delivery is known.
const inHandGrain = 100 * time.Millisecond

// inHand counts the deliveries that a subscriber has been sent and has not finished, and knows about how old the oldest is.
// They are taken to be finished in the order in which they came.
type inHand struct {
	arrived, finished int64
	marks             []ageMark // oldest first
}

// ageMark says when the delivery with a number was sent to the broker. Those up to the next mark were sent about then.
type ageMark struct {
	number int64
	sentAt time.Duration
}

func (h *inHand) count() int64 { return h.arrived - h.finished }

func (h *inHand) add(sentAt time.Duration) {
	if len(h.marks) == 0 || sentAt >= h.marks[len(h.marks)-1].sentAt+inHandGrain {
		h.marks = append(h.marks, ageMark{number: h.arrived, sentAt: sentAt})
	}
	h.arrived++
}

func (h *inHand) finish(n int64) {
	h.finished += n
	done := 0
	for done+1 < len(h.marks) && h.marks[done+1].number <= h.finished {
		done++
	}
	if h.count() == 0 {
		done = len(h.marks)
	}
	h.marks = slices.Delete(h.marks, 0, done)
}

// since is about when the oldest was sent, or zero.
func (h *inHand) since() time.Duration {
	if len(h.marks) == 0 {
		return 0
	}
	return h.marks[0].sentAt
}
