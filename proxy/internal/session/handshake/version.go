package handshake

import (
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Versions is what the host knows of the dialled address's MQTT version.
type Versions interface {
	// Newest is the newest version that the dialled address is taken to speak.
	Newest() codec.Version
	// Learn says in which version the broker answered, when that is news about its address.
	Learn(v codec.Version)
	// Infer is Learn for a version that was reached through a silent close, which may have had another cause.
	Infer(v codec.Version)
}

// Dial is why a session asks for a connection to the broker.
type Dial uint8

// The occasions to dial.
const (
	// DialFirst admits the client and chooses an address.
	DialFirst Dial = iota
	// DialAgain is for the same address.
	DialAgain
	// DialIfLegacy follows a silent close: the same address again, unless it proves to speak MQTT 5.
	DialIfLegacy
	// DialIfV31 follows a silent close on 3.1.1: the same address again, unless it proves to speak 3.1.1.
	DialIfV31
)

// ClosedOn is the version on which the broker closed without a word, or zero if that is not why it is dialled.
func (d Dial) ClosedOn() codec.Version {
	switch d {
	case DialIfLegacy:
		return codec.V5
	case DialIfV31:
		return codec.V311
	}
	return 0
}

// detection is how far a handshake has come in finding out the broker's version.
type detection struct {
	guessing   bool // the broker's version is being found out, and is worth remembering
	afterClose bool // the last step down followed a silent close, and not a refusal
	answered   bool // the broker has sent a CONNACK in the present version, so a close is not about that
}

// detectsVersion reports whether a broker that refuses this client's version is tried again with an older one.
func (h *Handshake) detectsVersion() bool {
	return h.env.Upstream.Protocol == config.ProtocolAuto && h.client.IsV5()
}

// chooseVersion chooses the version to try first.
func (h *Handshake) chooseVersion() {
	auto := h.env.Upstream.Protocol == config.ProtocolAuto
	switch {
	case h.client.IsV5():
		h.broker.Version = h.host.Newest()
	case auto:
		h.broker.Version = h.client.Version
	default:
		h.broker.Version = min(h.host.Newest(), codec.V311)
	}
	// A Mosquitto bridge's protocol level may be refused where the plain one is not, so it proves nothing.
	h.guessing = auto && h.broker.IsV5() && !h.connect.Bridge
}

// agreeOnVersion judges a CONNACK that was written in version spoken. If that is not the version to go on in, it says what to do instead.
func (h *Handshake) agreeOnVersion(connack *codec.Connack, spoken codec.Version) (otherwise Outcome, agreed bool) {
	asked := h.broker.Version
	versionRefused := connack.Code == codeOldBadVersion || (connack.Code == codeBadVersion && h.detectsVersion())
	versionMisread := spoken != asked
	switch {
	case versionRefused && h.canStepDown():
		h.stepDown(false)
		return Outcome{Next: Redial, Dial: DialAgain}, false
	case versionMisread && h.detectsVersion():
		return h.OnBrokerClose(""), false // its answer means nothing
	case versionRefused, versionMisread && connack.Code == peer.CodeSuccess:
		detail := fmt.Sprintf("the broker does not speak MQTT %v: check the upstream's protocol", asked)
		return Outcome{Next: Refuse, Reason: reason.UnsupportedVersion, Detail: detail}, false
	case h.guessing:
		h.reportVersion()
	}
	h.answered = true
	return Outcome{}, true
}

func (h *Handshake) canStepDown() bool { return h.detectsVersion() && h.broker.Version > codec.V31 }

// stepDown chooses the next older version.
func (h *Handshake) stepDown(afterClose bool) {
	h.broker.Version--
	h.guessing = !h.connect.Bridge
	h.afterClose = afterClose
}

// reportVersion tells the host in which version the broker has answered.
func (h *Handshake) reportVersion() {
	h.guessing = false
	if h.afterClose {
		h.host.Infer(h.broker.Version)
	} else {
		h.host.Learn(h.broker.Version)
	}
}
