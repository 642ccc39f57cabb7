package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// peer is what the session knows of one side.
type peer struct {
	partial     []byte // the start of a packet that is not whole yet
	unparsed    *unparsed
	arriving    *tail // what its next bytes belong to
	midPacket   *midPacket
	lastRead    time.Duration
	lastWritten time.Duration
	pausedAt    time.Duration // when reading last stopped
	resumedAt   time.Duration // when it last began again
	unreadSince time.Duration // when a run of pauses began, it was last written to because of that, or it hung up
	unsent      int           // bytes that its socket has not taken
	ownAnswers  int32         // how many of those are sluice's own answers to it
	behind      int32         // during an event: bytes that were read and lie behind the present packet
	maySend     int           // the largest packet that it may send
	accepts     int           // the largest packet that it may be sent
	traced      int32         // during an event: how much of its output has been traced
	keepAlive   uint16
	version     codec.Version // zero until it is known
	maximumQoS  byte          // the highest that it takes
	side        turn.Side

	paused      bool // it may have more to send, and is not being read
	hungUp      bool // it has closed, but the close lies behind bytes that are still to be read
	readClosed  bool // nothing more comes from it
	writeClosed bool // nothing more goes to it
}

func (p *peer) isV5() bool { return p.version == codec.V5 }

// send writes a packet to the peer, if it can still be written to.
func (p *peer) send(t *turn.Turn, packet []byte) {
	if !p.writeClosed {
		t.Out[p.side] = append(t.Out[p.side], packet...)
	}
}

// answer sends a packet of sluice's own in reply to the peer's. These are counted, so that
// a peer that asks and never reads cannot make them pile up.
func (p *peer) answer(t *turn.Turn, packet []byte) {
	p.ownAnswers += int32(len(packet))
	p.send(t, packet)
}

// sendConnack sends an MQTT 5 CONNACK, without what it can spare if that makes it too large [MQTT-3.2.2-19].
func (p *peer) sendConnack(t *turn.Turn, ack *codec.Connack) {
	packet := ack.Append(nil, codec.V5)
	if len(packet) > p.accepts {
		ack.Properties = without(ack.Properties, codec.ReasonString, codec.UserProperty, codec.TopicAliasMaximum)
		packet = ack.Append(nil, codec.V5)
	}
	p.send(t, packet)
}

// sendDisconnect tells an MQTT 5 client why it is closed. 3.x has no such packet.
func (p *peer) sendDisconnect(t *turn.Turn, r reason.Reason) {
	if !p.isV5() || p.readClosed {
		return
	}
	const headerAndCode = 4
	disconnect := codec.Notice{Type: codec.DISCONNECT, Code: r.Code(), Properties: reasonString(r)}
	if headerAndCode+len(disconnect.Properties) > p.accepts {
		disconnect.Properties = nil
	}
	p.send(t, disconnect.Append(nil, codec.V5))
}

// reasonString explains a close by the name that the log and the metrics use.
func reasonString(r reason.Reason) codec.Properties {
	return codec.Properties(nil).WithData(codec.ReasonString, []byte("sluice: "+r.String()))
}

// without returns a copy of the properties that lacks some of them.
func without(properties codec.Properties, ids ...codec.PropertyID) codec.Properties {
	return codec.Properties(nil).WithAll(properties, ids...)
}

func (p *peer) hangUp(now time.Duration) {
	if !p.hungUp {
		p.hungUp = true
		p.unreadSince = now
	}
}

func (p *peer) pause(now time.Duration) {
	// A backlog is read in short spells, and a ping behind it stays unread through all of them.
	const spell = time.Second
	newRun := p.unreadSince == 0 || now-p.resumedAt >= spell
	if newRun && !p.hungUp {
		p.unreadSince = now
	}
	p.paused = true
	p.pausedAt = now
}

// resume moves lastRead on by the length of the pause, as a peer that was not read was not silent.
func (p *peer) resume(now time.Duration) {
	p.paused = false
	p.resumedAt = now
	p.lastRead = min(p.lastRead+now-p.pausedAt, now)
}

// silentAt is when a client will have been silent for one and a half periods [MQTT-3.1.2-22] and a second, or zero.
// Brokers count in whole seconds, so a client that pings late gets away with that much directly.
func (p *peer) silentAt() time.Duration {
	if p.keepAlive == 0 || p.paused || p.readClosed {
		return 0
	}
	return p.lastRead + seconds(p.keepAlive)*3/2 + time.Second
}

// pingAt is when a broker must hear from sluice, whose client may be alive with all its packets held, or zero.
func (p *peer) pingAt() time.Duration {
	if p.keepAlive == 0 || p.writeClosed {
		return 0
	}
	return p.lastWritten + seconds(p.keepAlive)
}
