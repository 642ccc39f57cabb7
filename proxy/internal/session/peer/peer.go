// Package peer is one side of a connection, the client or the broker: what was agreed with it, whether it can still
// be read and written, and the output that it is sent. It must not know of the other side, of messages or of any policy.
package peer

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// Peer is what a session knows of one side.
type Peer struct {
	// What the handshake has found out or agreed.
	MaySend int // the largest packet that it may send
	Accepts int // the largest packet that it may be sent
	// SessionExpiry is for how many seconds the broker keeps a client's session after it has left.
	SessionExpiry uint32
	KeepAlive     uint16        // in seconds
	Version       codec.Version // zero until it is known
	MaximumQoS    byte          // the highest that it takes
	Side          turn.Side
	IsBridge      bool // a client that has connected as one of Mosquitto's bridges

	paused      bool
	hungUp      bool
	readClosed  bool
	writeClosed bool

	ownAnswers int32
	traced     int32 // during an event: how much of its output has been traced
	unsent     int
	midPacket  *midPacket

	lastRead    time.Duration
	lastWritten time.Duration
	pausedAt    time.Duration
	resumedAt   time.Duration
	unreadSince time.Duration
}

// New returns a peer of which nothing is known yet.
func New(side turn.Side) Peer { return Peer{Side: side, Accepts: MaxPacket, MaximumQoS: 2} }

// IsV5 reports whether it speaks MQTT 5.
func (p *Peer) IsV5() bool { return p.Version == codec.V5 }

// ReadClosed reports whether nothing more comes from it.
func (p *Peer) ReadClosed() bool { return p.readClosed }

// CloseRead records that nothing more comes from it.
func (p *Peer) CloseRead() { p.readClosed = true }

// WriteClosed reports whether nothing more goes to it.
func (p *Peer) WriteClosed() bool { return p.writeClosed }

// CloseWrite records that nothing more goes to it.
func (p *Peer) CloseWrite() { p.writeClosed = true }

// HungUp reports whether it has closed, though the close lies behind bytes that are still to be read.
func (p *Peer) HungUp() bool { return p.hungUp }

// HangUp records such a close.
func (p *Peer) HangUp(now time.Duration) {
	if !p.hungUp {
		p.hungUp = true
		p.unreadSince = now
	}
}

// Reopen follows a dial, which gives the broker a new socket.
func (p *Peer) Reopen() {
	p.writeClosed = false
	p.hungUp = false
}
