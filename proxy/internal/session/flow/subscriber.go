package flow

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// A client that has subscribed has an account with the upstream's hub. The flow towards it reports what becomes of each delivery.

// Subscriber is the receiver's part in its account, or nil if it has none.
func (f *Flow) Subscriber() *backpressure.Subscriber { return f.subscriber }

// SetSubscriber has deliveries reported from now on.
func (f *Flow) SetSubscriber(s *backpressure.Subscriber) { f.subscriber = s }

// EndSubscriber follows the last delivery, and frees the publishers that wait for the client.
func (f *Flow) EndSubscriber(now time.Duration) {
	if f.subscriber != nil {
		f.subscriber.Close(now, peer.Seconds(f.receiver.SessionExpiry))
		f.subscriber = nil
	}
}

// Protected reports whether the receiver has a backpressure block.
func (f *Flow) Protected() bool { return f.subscriber != nil && f.subscriber.HasBlock() }

// SettleSubscriber ends an event for the receiver's account, and returns when that wants another at the latest, or zero.
func (f *Flow) SettleSubscriber(now time.Duration, pingsAnswered int64) time.Duration {
	s := f.subscriber
	if s == nil {
		return 0
	}
	// What waits for the broker, such as a PUBREL or the rest of a large message, does not make the client busy.
	progress := backpressure.Progress{
		Unsent:        f.receiver.Unsent(),
		PingsAnswered: pingsAnswered,
		Busy:          f.AwaitsAck() || f.Held() > 0 || f.receiver.Unsent() > 0,
	}
	if f.AwaitsAck() {
		progress.Unacked = f.flights.Count()
	}
	s.Settle(now, progress)
	if f.delaysDrain {
		return now + drainPause
	}
	return s.DueAt()
}

// drainPause is how often a drain looks whether it still has to keep a protected receiver.
const drainPause = 20 * time.Millisecond

// AwaitPublishers has a drain keep a protected receiver while messages for it are still being sent.
// Were it to go first, its publishers would flush into a broker that acknowledges and drops.
func (f *Flow) AwaitPublishers(now time.Duration) {
	f.delaysDrain = f.subscriber != nil && f.subscriber.AwaitsPublishers(now)
}

// DelaysDrain reports whether AwaitPublishers has found any to wait for.
func (f *Flow) DelaysDrain() bool { return f.delaysDrain }
