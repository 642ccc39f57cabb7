// Package legacy makes up for a 3.x broker: it keeps an MQTT 5 client's subscription options, Session Expiry Interval and
// Will Delay Interval, writes the session's record, and carries properties as the upstream's setting says.
// It must not know the session's phase, or when a message is sent.
package legacy

import (
	"math"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/bridge"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// NeverExpires is the Session Expiry Interval of a session without an end.
const NeverExpires = math.MaxUint32

// Client is what sluice keeps for an MQTT 5 client, because its 3.x broker cannot. It is nil for any other pair.
type Client struct {
	env        *environment.Environment
	filters    bridge.Filters
	sender     uint64        // names the client in an envelope, for No Local
	retainedAt time.Duration // the last CONNACK, SUBACK or retained message: more retained messages may follow any of them
	expiry     uint32        // the Session Expiry Interval
	willDelay  uint32
	effect     ledger.Effect
	changed    bool // since the record was written
}

// NewClient takes from a CONNECT what the broker cannot be told.
func NewClient(env *environment.Environment, connect *codec.Connect, clientID string) *Client {
	c := &Client{env: env, sender: bridge.SenderID(clientID), expiry: connect.Properties.Number(codec.SessionExpiry, 0)}
	if connect.Will != nil {
		c.willDelay = connect.Will.Properties.Number(codec.WillDelay, 0)
	}
	return c
}

// KeepsSession reports whether the client wants its session to outlast the connection.
func (c *Client) KeepsSession() bool { return c.expiry > 0 }

func (c *Client) hasFilterOptions() bool { return c != nil && c.filters.Active() }

// WillDelay is how long after the client has left its will is due. The end of its session cuts that short.
func (c *Client) WillDelay() time.Duration {
	if c == nil {
		return 0
	}
	return peer.Seconds(min(c.willDelay, c.expiry))
}

// Memory is what the client's filters cost.
func (c *Client) Memory() int {
	if c == nil {
		return 0
	}
	return c.filters.Size()
}

// TranslateDisconnect returns what a 3.x broker is sent for an MQTT 5 client's DISCONNECT, which may be nothing.
func (c *Client) TranslateDisconnect(disconnect *codec.Notice) (string, error) {
	expiry := disconnect.Properties.Number(codec.SessionExpiry, c.expiry)
	if c.expiry == 0 && expiry != 0 {
		return "", peer.Faultf(reason.ProtocolError, "DISCONNECT sets a Session Expiry Interval after a CONNECT without one")
	}
	if len(disconnect.Properties.Without(codec.SessionExpiry)) > 0 {
		c.env.DroppedProperties(codec.DISCONNECT)
	}
	c.expiry = expiry
	if disconnect.Code != peer.CodeSuccess {
		return "", nil // only a normal disconnection discards the will [MQTT-3.14.4-3]
	}
	return peer.NormalDisconnect, nil
}
