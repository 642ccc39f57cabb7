package backlog

import "time"

const (
	// A sender is paced by its acks once so many messages in a row have answered one. One quick ack does not end a longer streak.
	pacedStreak = 2
	// ownClockTime is how long a sender that has been seen to send by its own clock is believed.
	ownClockTime = 10 * time.Second
	// longestEcho is the most time that an ack may take to bring the next message.
	longestEcho = time.Second
)

// cadence tells a sender that keeps a fixed number of messages in flight, and sends another for each ack, from one that sends
// by its own clock. The first is emptying a backlog, though no more than that number ever waits in sluice.
//
// While acks come regularly, the two can look alike. They differ when acks are late: only a live sender sends again without one.
// So a live sender that is taken for a backlog, and has to wait for that, shows what it is with its next message.
type cadence struct {
	busySince     time.Duration // when it last went from nothing unacknowledged to something
	ackedAt       time.Duration
	ownClockUntil time.Duration
	unusedAcks    int32 // that no message has answered yet; a distant sender always has some on their way
	streak        uint8
}

func (c *cadence) isPacedByAcks() bool { return c.streak >= pacedStreak }

// OnAck follows the end of one of the sender's exchanges.
func (d *Detector) OnAck(now time.Duration) {
	c := &d.cadence
	c.ackedAt = now
	c.unusedAcks++
	if now < c.ownClockUntil { // it will never use them, and they would hide its next message that no ack has brought
		c.unusedAcks = 1
	}
}

// OnMessage follows a new QoS 1 or 2 message, before which the sender had some unacknowledged.
func (d *Detector) OnMessage(now time.Duration, unacknowledged int) {
	c := &d.cadence
	sinceAck := now - c.ackedAt
	if unacknowledged == 0 && sinceAck > longestEcho {
		c.unusedAcks = 0
	}
	followsAck := c.unusedAcks > 0
	c.unusedAcks = max(c.unusedAcks-1, 0)
	switch {
	case unacknowledged == 0:
		waited := c.ackedAt - c.busySince
		c.busySince = now
		if followsAck && sinceAck <= waited {
			c.extendStreak(now)
		} else {
			c.streak /= 2
		}
	case followsAck && c.ackedAt > c.busySince:
		c.extendStreak(now)
	case !followsAck && now-max(c.ackedAt, c.busySince) >= trickleGap:
		c.ownClockUntil = now + ownClockTime
		c.streak = 0
	}
}

func (c *cadence) extendStreak(now time.Duration) {
	if now >= c.ownClockUntil {
		c.streak = min(c.streak+1, 2*pacedStreak)
	}
}
