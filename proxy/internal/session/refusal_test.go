package session_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

func TestAClientThatTheHostRefusesIsAnsweredAtOnceAndWithoutADial(t *testing.T) {
	r := newSite(plainConfig(config.Protocol311)).newRig()
	r.refusal = session.Refusal{Reason: reason.Banned}
	r.receive(client, slices.Concat(encode(codec.V311, "CONNECT", words{}), encode(codec.V311, "PUBLISH", words{"id": "1"})))
	notAuthorized := encode(codec.V311, "CONNACK", words{"code": "5"})
	if got := r.turn.Out[client]; !bytes.Equal(got, notAuthorized) {
		t.Errorf("the client got %x", got)
	}
	if r.dialled || !r.session.Closed() || r.reason != reason.Banned {
		t.Errorf("dialled %t, closed %t, for the reason %q", r.dialled, r.session.Closed(), r.reason)
	}
}
