package lag_test

import (
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/lag"
)

// rig is a log of some capacity, on a fake clock. A message is known by its number.
type rig struct {
	lag.Log
	now   time.Duration
	total lag.Counts
}

func newRig(capacity int) *rig {
	r := &rig{now: time.Second}
	for r.Capacity() < capacity {
		r.Grow()
	}
	return r
}

func (r *rig) send(number int, stream uint32) {
	r.now += time.Microsecond
	r.Add(r.now, &lag.Message{Fingerprint: uint64(number), Stream: stream, Weight: 100})
}

// deliver takes a delivery as a subscriber's account does, and makes a round of it.
func (r *rig) deliver(number int) {
	r.now += time.Microsecond
	if _, found := r.Deliver(r.now, uint64(number), false); !found {
		r.DeliverUnlogged(r.now)
	}
	if r.RoundBegan() != 0 {
		r.EndRound(r.now)
	}
}

func (r *rig) missedAfter(wait time.Duration) int64 {
	r.now += wait
	r.Review(r.now)
	counts := r.TakeCounts()
	r.total.Missed += counts.Missed - counts.Found
	return r.total.Missed
}

// runDry is an idle subscriber's answered ping.
func (r *rig) runDry() int64 {
	r.now += lag.ProofTime + time.Second
	r.PassBefore(r.now, r.now)
	r.MissBefore(r.now, r.now-lag.ProofTime)
	return r.missedAfter(0)
}

func TestADeliveryPassesOverItsOwnStreamAtOnceAndProvesThatAfterAWhile(t *testing.T) {
	r := newRig(8)
	r.send(1, 7)
	r.send(2, 8)
	r.send(3, 7)
	r.deliver(3)
	if held := r.Holding().Messages; held != 0 || r.missedAfter(2*time.Second) != 0 {
		t.Errorf("%d still hold, and %d are missed already", held, r.total.Missed)
	}
	// The other stream's message was sent too shortly before for the delivery to prove anything of it.
	if missed := r.missedAfter(2 * time.Second); missed != 1 || r.Outstanding() != 1 {
		t.Errorf("%d are missed, and %d outstanding", missed, r.Outstanding())
	}
}

func TestABrokerThatIsStillDeliveringAnOldBacklogProvesNothingByNewerMessages(t *testing.T) {
	r := newRig(256)
	for number := range 100 {
		r.send(number, 1)
	}
	for number := range 100 {
		r.send(1000+number, 2)
		r.deliver(1000 + number)
		r.deliver(number)
		if missed := r.missedAfter(time.Second); missed > 0 {
			t.Fatalf("%d are missed after %d s", missed, number+1)
		}
	}
	if length := r.RoundLength(r.now); length < time.Second {
		t.Errorf("after so many late messages a round lasts only %v", length)
	}
}

func TestAMessageThatTheBrokerHasNotAnsweredIsNeverMissed(t *testing.T) {
	r := newRig(8)
	unanswered := r.Add(r.now, &lag.Message{Fingerprint: 1, QoS: 2})
	writtenOff := r.Add(r.now, &lag.Message{Fingerprint: 2, QoS: 1})
	r.now += time.Minute
	r.Answered(r.now, writtenOff, lag.Unknown)
	if missed := r.runDry(); missed != 0 || r.Outstanding() != 1 {
		t.Errorf("%d are missed, and %d outstanding", missed, r.Outstanding())
	}
	r.Answered(r.now, unanswered, lag.Taken)
	if missed := r.runDry(); missed != 1 {
		t.Errorf("%d are missed once it is answered", missed)
	}
}

func TestAnAnswerToADeliveredMessageLeavesItsSlotsNextMessageAlone(t *testing.T) {
	r := newRig(2)
	first := r.Add(r.now, &lag.Message{Fingerprint: 1, QoS: 1})
	r.deliver(1)
	r.send(2, 1)
	r.Answered(r.now, first, lag.Refused)
	if r.Due() != 1 {
		t.Errorf("%d are due", r.Due())
	}
}

func TestALagThatOutgrowsTheLogIsStillCountedExactly(t *testing.T) {
	const messages, behind = 10_000, 1000
	for name, content := range map[string]func(int) int{
		"all different": func(n int) int { return n },
		"all the same":  func(int) int { return 1 },
		"on and off":    func(n int) int { return n % 2 },
	} {
		for _, dropsOneIn := range []int{messages + 1, 10} {
			r := newRig(64)
			for n := range messages + behind {
				if n < messages {
					r.send(content(n), 1)
				}
				if n >= behind && (n-behind+1)%dropsOneIn != 0 {
					r.deliver(content(n - behind))
				}
				r.missedAfter(10 * time.Millisecond)
			}
			if missed := r.runDry(); missed != int64(messages/dropsOneIn) || !r.Empty() {
				t.Errorf("%s, one in %d dropped: %d are missed, and %d outstanding", name, dropsOneIn, missed, r.Outstanding())
			}
		}
	}
}

func TestAStoredCopyShowsNothingAboutOtherMessages(t *testing.T) {
	r := newRig(8)
	r.send(1, 1)
	r.send(2, 1)
	r.Deliver(r.now, 2, true)
	if r.Due() != 1 || r.RoundBegan() != 0 {
		t.Errorf("%d are due, and a round began at %v", r.Due(), r.RoundBegan())
	}
}
