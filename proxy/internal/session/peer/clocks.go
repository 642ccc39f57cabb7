package peer

import "time"

// Seconds converts one of MQTT's intervals.
func Seconds[N uint16 | uint32](n N) time.Duration { return time.Duration(n) * time.Second }

// StartKeepAlive has a client's silence counted from now, the moment of its CONNACK.
func (p *Peer) StartKeepAlive(now time.Duration) {
	p.lastRead = now
	p.pausedAt = now
}

// NoteRead records that bytes have come from it.
func (p *Peer) NoteRead(now time.Duration) { p.lastRead = now }

// LastWritten is when it was last sent anything.
func (p *Peer) LastWritten() time.Duration { return p.lastWritten }

// Paused reports whether it may have more to send, and is not being read.
func (p *Peer) Paused() bool { return p.paused }

// PausedAt is when reading last stopped.
func (p *Peer) PausedAt() time.Duration { return p.pausedAt }

// ResumedAt is when reading last began again.
func (p *Peer) ResumedAt() time.Duration { return p.resumedAt }

// UnreadSince is when a run of pauses began, it was last written to because of that, or it hung up.
func (p *Peer) UnreadSince() time.Duration { return p.unreadSince }

// NoteUnreadPing records that it has been written to because it is not being read.
func (p *Peer) NoteUnreadPing(now time.Duration) { p.unreadSince = now }

// Pause records that reading has stopped.
func (p *Peer) Pause(now time.Duration) {
	// A backlog is read in short spells, and a ping behind it stays unread through all of them.
	const spell = time.Second
	newRun := p.unreadSince == 0 || now-p.resumedAt >= spell
	if newRun && !p.hungUp {
		p.unreadSince = now
	}
	p.paused = true
	p.pausedAt = now
}

// Resume moves lastRead on by the length of the pause, as a peer that was not read was not silent.
func (p *Peer) Resume(now time.Duration) {
	p.paused = false
	p.resumedAt = now
	p.lastRead = min(p.lastRead+now-p.pausedAt, now)
}

// Overdue reports whether it has been silent for longer than its keep-alive.
func (p *Peer) Overdue(now time.Duration) bool {
	return p.KeepAlive > 0 && !p.paused && now > p.lastRead+Seconds(p.KeepAlive)
}

// SilentAt is when a client will have been silent for one and a half periods [MQTT-3.1.2-22] and a second, or zero.
// Brokers count in whole seconds, so a client that pings late gets away with that much directly.
func (p *Peer) SilentAt() time.Duration {
	if p.KeepAlive == 0 || p.paused || p.readClosed {
		return 0
	}
	return p.lastRead + Seconds(p.KeepAlive)*3/2 + time.Second
}

// PingAt is when a broker must hear from sluice, whose client may be alive with all its packets held, or zero.
func (p *Peer) PingAt() time.Duration {
	if p.KeepAlive == 0 || p.writeClosed {
		return 0
	}
	return p.lastWritten + Seconds(p.KeepAlive)
}
