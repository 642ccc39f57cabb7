// Package backlog tells a sender that is emptying a queue from a live one, which goes first at the shared limits.
// It must not know what the messages are, or what they wait for.
//
// The length of its queue in sluice does not show that. A sensor has a queue too after the broker has stalled, and
// if it then had to take turns with the real backlogs it would never catch up. What differs is how the queue came about.
// A backlog arrives in a rush, or one message for each ack. A sensor's messages trickle in whether or not any are leaving.
// A backlog that never has more than a few messages in sluice is told by its cadence.
package backlog

import "time"

const (
	// A sender is live while no more than liveMessages that came in a rush are waiting.
	liveMessages = 8
	// However they came, more than maxLiveQueue messages or maxLiveBytes are a backlog.
	maxLiveQueue = 128
	maxLiveBytes = 64 << 10
	// trickleGap is the least time between two messages that do not come in a rush.
	trickleGap = 5 * time.Millisecond
)

// Detector follows one sender.
type Detector struct {
	cadence     cadence
	lastArrival time.Duration
	rushed      int32 // about how many of the held messages did not trickle in
	active      bool  // it stays so until rushed is zero, or a fleet's last few messages would all count as live at once
	departed    bool  // a held message has left since the last arrival
}

// OnHeld follows a message that had to join the queue, which now has held in it.
// alone says that nothing came behind it in the same read.
func (d *Detector) OnHeld(now time.Duration, alone bool, held int) {
	trickled := alone && !d.departed && now-d.lastArrival >= trickleGap
	d.lastArrival = now
	d.departed = false
	switch {
	case held > maxLiveQueue:
		d.setRushed(int32(held))
	case trickled:
		d.setRushed(d.rushed / 2)
	default:
		d.setRushed(d.rushed + 1)
	}
}

// OnDeparted follows a message that has left the queue, which now has held in it.
func (d *Detector) OnDeparted(held int) {
	d.departed = true
	d.setRushed(min(max(d.rushed-1, 0), int32(held)))
}

func (d *Detector) setRushed(n int32) {
	d.rushed = n
	if n > liveMessages {
		d.active = true
	} else if n == 0 {
		d.active = false
	}
}

// Live reports whether the sender is live, with some messages that have been read and not parsed, and some bytes that wait in all.
func (d *Detector) Live(unparsed, waitingBytes int) bool {
	isBacklog := d.active || d.cadence.isPacedByAcks()
	return !isBacklog && unparsed <= liveMessages && waitingBytes <= maxLiveBytes
}
