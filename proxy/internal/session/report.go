package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// Closed reports whether the session has ended.
func (s *Session) Closed() bool { return s.phase == closed }

// Serving reports whether the broker has accepted the client, and the connection has not begun to end.
func (s *Session) Serving() bool { return s.phase == open }

// Protected reports whether publishers wait for the client.
func (s *Session) Protected() bool { return s.flows[client].Protected() }

// KeepAlive is the client's keep-alive in seconds, as it stands after the CONNACK.
func (s *Session) KeepAlive() uint16 { return s.env.Peers[client].KeepAlive }

// Memory is the number of bytes that the session holds.
func (s *Session) Memory() int { return s.intake.Charged() }

// ConnectMemory is what the client's CONNECT costs, whole or in part, until the broker accepts it.
func (s *Session) ConnectMemory() int {
	if !s.phase.handshaking() {
		return 0
	}
	return s.intake.PartialMemory(client) + s.handshake.ConnectMemory()
}

// Unflushed is how many of the client's messages have been dropped because the connection ended.
func (s *Session) Unflushed() int { return s.flows[broker].Unflushed() }

// Describe fills in the session's part of a connection's status.
func (s *Session) Describe(now time.Duration, c *stats.Connection) {
	c.State = phases[s.phase].state
	c.ClientProtocol = s.env.Peers[client].Version.String()
	c.BrokerProtocol = s.env.Peers[broker].Version.String()
	c.Flows[client] = s.flows[client].Describe(now, 0)
	c.Flows[broker] = s.flows[broker].Describe(now, s.earlyBytes())
	s.flows[client].DescribeBackpressure(c)
	s.flows[broker].DescribeBackpressure(c)
}

// showConnected keeps the gauge of connections.
func (s *Session) showConnected(connected bool) {
	switch {
	case connected == s.connected:
	case connected:
		s.env.Counters.Connections.Add(1)
	default:
		s.env.Counters.Connections.Add(-1)
	}
	s.connected = connected
}

// clearGauges takes the session out of the gauges, until its next Settle.
func (s *Session) clearGauges() {
	s.flows[client].ClearGauges()
	s.flows[broker].ClearGauges()
	s.showConnected(false)
}
