package intake

import (
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
)

// stall returns what the session holds for a client that has stopped making progress.
func (in *Intake) stall(now time.Duration) (u memory.Usage) {
	for _, to := range turn.Sides {
		if since := in.stalledSince(to); since != 0 && now-since >= stuckTime {
			u.StalledBytes += in.flowMemory(to)
			u.StalledSince = turn.Earlier(u.StalledSince, since)
		}
	}
	if in.tablesOutgrown {
		u.StalledBytes = in.account.charged
		u.StalledSince = turn.Earlier(u.StalledSince, in.env.Peers[client].PausedAt())
	}
	return u
}

// noteGrowth follows a client whose messages cannot move until it has sent more: the rest of a packet, or all that lies before a PUBREL.
func (in *Intake) noteGrowth(now time.Duration) {
	f := &in.flows[broker]
	waiting := min(len(in.inputs[client].partial)+f.Buffered(), math.MaxInt32)
	if waiting <= memory.Allowance {
		in.mostWaiting = 0
		return
	}
	hasMoved := f.ActiveAt() > in.grewAt || (in.loan != nil && in.loan.lentAt > in.grewAt)
	hasGrown := in.mostWaiting == 0 || waiting-int(in.mostWaiting) >= leastProgress
	if hasMoved || hasGrown {
		in.mostWaiting = int32(waiting)
		in.grewAt = now
	}
}

// ClientIsMidway reports whether more of the client's waits than its allowance, so that its flow is not quiet.
func (in *Intake) ClientIsMidway() bool { return in.mostWaiting > 0 }

// stalledSince is since when a flow that holds memory has waited for the client to move, or zero.
// A wait for the broker, or for a limit of sluice's own, is not held against the client.
func (in *Intake) stalledSince(to turn.Side) time.Duration {
	f := &in.flows[to]
	if in.flowMemory(to) <= stalledMemory {
		return 0
	}
	c := &in.env.Peers[client]
	since := max(f.ActiveAt(), c.ResumedAt(), 1)
	if in.loan != nil {
		since = max(since, in.loan.lentAt)
		if in.loan.awaited() && in.loan.size(to.Other()) > 0 {
			return since // it needs a larger loan, and others may be waiting for the one that it has
		}
	}
	switch {
	case to == client && c.Unsent() > 0:
		return since
	case c.Paused():
		return 0
	case to == client && f.ReceiverOwes():
		return since
	case to == broker && (in.HalfRead(client) || f.SenderOwes()):
		return max(since, in.grewAt)
	}
	return 0
}
