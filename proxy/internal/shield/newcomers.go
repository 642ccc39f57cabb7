package shield

import "time"

const (
	// subscribeWait is how long after its CONNACK a client is expected to subscribe.
	subscribeWait = 250 * time.Millisecond
	// recentClients is about how many of the last clients show whether clients subscribe.
	recentClients = 512
)

// newcomers is the clients that the broker has accepted and that may be about to subscribe.
// Only their number matters, so a SUBSCRIBE is taken to be from the oldest.
type newcomers struct {
	acceptedAt []time.Duration // oldest first
	// How many of the recent ones subscribed, and how many did not.
	subscribers, others float64
}

func (n *newcomers) subscribed() {
	if len(n.acceptedAt) > 0 {
		n.acceptedAt = n.acceptedAt[1:]
	}
	n.subscribers++
	n.forgetOld()
}

// expire gives up on those that have had their time.
func (n *newcomers) expire(now time.Duration) {
	for len(n.acceptedAt) > 0 && n.nextExpiry() <= now {
		n.acceptedAt = n.acceptedAt[1:]
		n.others++
		n.forgetOld()
	}
}

func (n *newcomers) nextExpiry() time.Duration {
	if len(n.acceptedAt) == 0 {
		return 0
	}
	return n.acceptedAt[0] + subscribeWait
}

func (n *newcomers) forgetOld() {
	if n.subscribers+n.others > recentClients {
		n.subscribers /= 2
		n.others /= 2
	}
}

func (n *newcomers) partThatSubscribes() float64 {
	if n.subscribers == 0 {
		return 0
	}
	return n.subscribers / (n.subscribers + n.others)
}
