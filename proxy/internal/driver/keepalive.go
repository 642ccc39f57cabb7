package driver

import (
	"net"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

// slowKeepAlive finds a vanished client in about twenty minutes, and seldom wakes a radio.
var slowKeepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Minute, Interval: 75 * time.Second, Count: 9}

// ProbeClient implements Link.
func (p *pair) ProbeClient() {
	s := p.sides[turn.Client]
	if s == nil {
		return
	}
	if tcp, ok := bare(s.conn).(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(slowKeepAlive) // a socket that has broken needs no probe
	}
}
