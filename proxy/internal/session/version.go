package session

import (
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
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
func (h *handshake) detectsVersion() bool {
	return h.env.upstream.Protocol == config.ProtocolAuto && h.client.isV5()
}

// chooseVersion chooses the version to try first.
func (h *handshake) chooseVersion() {
	auto := h.env.upstream.Protocol == config.ProtocolAuto
	switch {
	case h.client.isV5():
		h.broker.version = h.env.host.Newest()
	case auto:
		h.broker.version = h.client.version
	default:
		h.broker.version = min(h.env.host.Newest(), codec.V311)
	}
	// A Mosquitto bridge's protocol level may be refused where the plain one is not, so it proves nothing.
	h.guessing = auto && h.broker.isV5() && !h.connect.Bridge
}

// agreeOnVersion judges a CONNACK that was written in version spoken. If it reports false,
// the broker is being dialled again or the client has been refused.
func (s *Session) agreeOnVersion(t *turn.Turn, connack *codec.Connack, spoken codec.Version) bool {
	h := s.handshake
	asked := h.broker.version
	versionRefused := connack.Code == codeOldBadVersion || (connack.Code == codeBadVersion && h.detectsVersion())
	versionMisread := spoken != asked
	switch {
	case versionRefused && h.canStepDown():
		h.stepDown(false)
		s.dial(t, DialAgain)
		return false
	case versionMisread && h.detectsVersion():
		s.closedWithoutConnack(t, "") // its answer means nothing
		return false
	case versionRefused, versionMisread && connack.Code == codeSuccess:
		s.refuse(t, reason.UnsupportedVersion, fmt.Sprintf("the broker does not speak MQTT %v: check the upstream's protocol", asked))
		return false
	case h.guessing:
		h.reportVersion()
	}
	h.answered = true
	return true
}

func (h *handshake) canStepDown() bool { return h.detectsVersion() && h.broker.version > codec.V31 }

// stepDown chooses the next older version.
func (h *handshake) stepDown(afterClose bool) {
	h.broker.version--
	h.guessing = !h.connect.Bridge
	h.afterClose = afterClose
}

// reportVersion tells the host in which version the broker has answered.
func (h *handshake) reportVersion() {
	h.guessing = false
	if h.afterClose {
		h.env.host.Infer(h.broker.version)
	} else {
		h.env.host.Learn(h.broker.version)
	}
}

// closedWithoutConnack tries an older version if that may be the cause, and otherwise refuses the client.
func (s *Session) closedWithoutConnack(t *turn.Turn, detail string) {
	h := s.handshake
	if h.canStepDown() && !h.answered {
		why := DialIfV31
		if h.broker.isV5() {
			why = DialIfLegacy
		}
		h.stepDown(true)
		s.dial(t, why)
		return
	}
	if detail != "" {
		detail = ": " + detail
	}
	s.refuse(t, reason.BrokerClosed, "the broker closed without a CONNACK"+detail)
}
