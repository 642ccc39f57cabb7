package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

const (
	// A sender is live while no more than liveMessages that came in a rush are waiting.
	liveMessages = 8
	// However they came, more than maxLiveQueue messages or maxLiveBytes are a backlog.
	maxLiveQueue = 128
	maxLiveBytes = 64 << 10
	// trickleGap is the least time between two messages that do not come in a rush.
	trickleGap = 5 * time.Millisecond
)

// backlog tells a sender that is emptying a queue from a live one, which goes first at the shared limits.
//
// The length of its queue in sluice does not show that. A sensor has a queue too after the broker has stalled, and
// if it then had to take turns with the real backlogs it would never catch up. What differs is how the queue came about.
// A backlog arrives in a rush, or one message for each ack. A sensor's messages trickle in whether or not any are leaving.
type backlog struct {
	lastArrival time.Duration
	rushed      int32 // about how many of the held messages did not trickle in
	active      bool  // it stays so until rushed is zero, or a fleet's last few messages would all count as live at once
	departed    bool  // a held message has left since the last arrival
}

// onHeld follows a message that had to join the queue. alone says that nothing came behind it in the same read.
func (b *backlog) onHeld(now time.Duration, alone bool, q *queue) {
	trickled := alone && !b.departed && now-b.lastArrival >= trickleGap
	b.lastArrival = now
	b.departed = false
	switch {
	case q.count() > maxLiveQueue:
		b.setRushed(int32(q.count()))
	case trickled:
		b.setRushed(b.rushed / 2)
	default:
		b.setRushed(b.rushed + 1)
	}
}

// onDeparted follows a message that has left the queue.
func (b *backlog) onDeparted(q *queue) {
	b.departed = true
	b.setRushed(min(max(b.rushed-1, 0), int32(q.count())))
}

func (b *backlog) setRushed(n int32) {
	b.rushed = n
	if n > liveMessages {
		b.active = true
	} else if n == 0 {
		b.active = false
	}
}

// request describes the flow's next message to the shared limits.
func (f *Flow) request(topic []byte, size, bytesBehind int, acked bool) credit.Request {
	// What has been read and not parsed yet is waiting too. It is taken to be more messages like this one.
	behind := int(uint32(bytesBehind) / uint32(max(size, 1))) // a narrow division is much faster
	ready := max(f.queue.count(), 1) + behind
	if acked {
		ready = min(ready, f.window.Size()-f.window.Used())
	}
	waitingBytes := max(f.queue.bytes(), size) + bytesBehind
	hasBacklog := f.backlog.active || f.sender.Paused()
	live := !hasBacklog && behind <= liveMessages && waitingBytes <= maxLiveBytes
	return credit.Request{Topic: topic, Size: size, Ready: ready, Acked: acked, Live: live}
}
