package handshake

import (
	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// passRefusal gives the client the broker's refusal, which was written in version spoken.
func (h *Handshake) passRefusal(t *turn.Turn, connack *codec.Connack, spoken codec.Version) {
	refusal := codec.Connack{Code: connack.Code, Properties: connack.Properties}
	if !h.client.IsV5() {
		h.client.Send(t, refusal.Append(nil, h.client.Version))
		return
	}
	if spoken != codec.V5 && refusal.Code < peer.CodeFailure {
		reasonCodes := [...]byte{2: 0x85, 3: codeUnavailable, 4: 0x86, 5: 0x87, 6: peer.CodeFailure}
		refusal.Code = reasonCodes[min(refusal.Code, 6)]
	}
	h.client.SendConnack(t, &refusal)
}

// SendRefusal tells the client of sluice's own refusal. Where no 3.x code fits, the close says it [MQTT-3.2.2-6].
func (h *Handshake) SendRefusal(t *turn.Turn, r reason.Reason) {
	code, oldCode := refusalCodes(r)
	isMQTT := h.client.Version != 0 || code == codeBadVersion
	switch {
	case h.client.IsV5():
		h.client.SendConnack(t, &codec.Connack{Code: code, Properties: peer.ReasonString(r)})
	case isMQTT && oldCode != 0:
		refusal := codec.Connack{Code: oldCode}
		h.client.Send(t, refusal.Append(nil, codec.V311))
	}
}

// refusalCodes returns the CONNACK codes for MQTT 5 and for 3.x. The second is 0 if none fits.
func refusalCodes(r reason.Reason) (code, oldCode byte) {
	switch r {
	case reason.Banned:
		return r.Code(), codeOldNotAuthorized
	case reason.UnsupportedVersion:
		return r.Code(), codeOldBadVersion
	case reason.BrokerClosed, reason.BrokerProtocolError, reason.Drain, reason.InternalError, reason.Kicked:
		return codeUnavailable, codeOldUnavailable
	case reason.Superseded: // 0x8E is not a code of the CONNACK
		return codeUnavailable, codeOldUnavailable
	case reason.BrokerUnreachable, reason.MemoryLimit, reason.MaxConnections, reason.QuotaConnections,
		reason.ConnectRate, reason.CrowdedOut, reason.Flapping:
		return r.Code(), codeOldUnavailable
	}
	return r.Code(), 0
}
