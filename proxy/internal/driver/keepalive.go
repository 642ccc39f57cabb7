package driver

import (
	"net"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// slowKeepAlive finds a vanished client in about twenty minutes, and seldom turns a radio on.
var slowKeepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Minute, Interval: 75 * time.Second, Count: 9}

// ProbeClient implements Link.
func (p *pair) ProbeClient() {
	if s := p.sides[turn.Client]; s != nil {
		probeSlowly(bare(s.conn))
	}
}
