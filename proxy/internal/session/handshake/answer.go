package handshake

import (
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/peer"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// Next is what a session is to do about the broker's answer.
type Next uint8

// The things to do.
const (
	// Wait is to go on waiting for the CONNACK.
	Wait Next = iota
	// Authenticate follows an AUTH, after which the broker has its full time again.
	Authenticate
	// Redial is to give up the broker's connection, and dial again.
	Redial
	// AwaitClose is to dial again once the broker, which has been sent a DISCONNECT, has closed.
	AwaitClose
	// Refuse is to refuse the client.
	Refuse
	// Close follows the broker's own refusal, which the client has been sent.
	Close
	// Accept is to open the connection with Handshake.Accept, in the same event.
	Accept
)

// Outcome is what follows from the broker's answer.
type Outcome struct {
	Next   Next
	Dial   Dial          // for Redial
	Reason reason.Reason // for Refuse and Close
	Detail string        // the same

	connack codec.Connack // for Accept
}

// OnAnswer handles a packet from a broker that has yet to send its CONNACK. An error is the broker's, and comes with Wait.
func (h *Handshake) OnAnswer(t *turn.Turn, p *peer.Packet) (Outcome, error) {
	switch {
	case p.Type == codec.CONNACK:
		return h.onConnack(t, p)
	case p.Type == codec.AUTH && h.broker.IsV5():
		h.host.ConnectAnswered()
		if err := h.client.PassAuth(t, p); err != nil {
			return Outcome{}, err
		}
		return Outcome{Next: Authenticate}, nil
	case p.Type == codec.DISCONNECT:
		return h.OnBrokerClose("it sent a DISCONNECT"), nil
	}
	return Outcome{}, h.keepUntilConnack(p)
}

func (h *Handshake) onConnack(t *turn.Turn, p *peer.Packet) (Outcome, error) {
	spoken := h.broker.Version
	if spoken == codec.V5 && p.Remaining == 2 { // too short for MQTT 5
		spoken = codec.V311
	}
	var connack codec.Connack
	err := connack.Decode(spoken, p.Body())
	hasCode := p.Remaining >= 2
	tolerated := hasCode && h.env.Tolerates(h.broker)
	if err != nil && !tolerated {
		return Outcome{}, err
	}
	if otherwise, agreed := h.agreeOnVersion(&connack, spoken); !agreed {
		return otherwise, nil
	}
	switch {
	case connack.Code != peer.CodeSuccess:
		h.host.ConnectAnswered()
		h.passRefusal(t, &connack, spoken)
		return Outcome{Next: Close, Reason: reason.BrokerRefused, Detail: fmt.Sprintf("CONNACK %#02x", connack.Code)}, nil
	case h.needsSecondConnect(&connack):
		h.noteWiped()
		h.broker.Send(t, []byte(peer.NormalDisconnect))
		return Outcome{Next: AwaitClose}, nil
	}
	if assigned, ok := connack.Properties.Find(codec.AssignedClientID); ok {
		h.clientID = string(assigned.Data)
	}
	return Outcome{Next: Accept, connack: connack}, nil
}

// OnBrokerClose follows a close without a CONNACK. It tries an older version if that may be the cause, and otherwise refuses the client.
func (h *Handshake) OnBrokerClose(detail string) Outcome {
	if h.canStepDown() && !h.answered {
		why := DialIfV31
		if h.broker.IsV5() {
			why = DialIfLegacy
		}
		h.stepDown(true)
		return Outcome{Next: Redial, Dial: why}
	}
	if detail != "" {
		detail = ": " + detail
	}
	return Outcome{Next: Refuse, Reason: reason.BrokerClosed, Detail: "the broker closed without a CONNACK" + detail}
}
