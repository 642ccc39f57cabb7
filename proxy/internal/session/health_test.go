package session_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
)

func TestAConnectionThatReadsABacklogSaysNothingOfTheBrokersHealth(t *testing.T) {
	r := openRig(plainConfig(config.Protocol311))
	expect := func(when string, tells bool) {
		t.Helper()
		h := r.session.BrokerHealth()
		if h.Backlogged == tells || h.Owes != tells || h.Pingable != tells {
			t.Errorf("%s: backlogged %t, owes %t, can be pinged %t", when, h.Backlogged, h.Owes, h.Pingable)
		}
	}
	message := encode(codec.V311, "PUBLISH", parseWords([]string{"qos=0", "payload=1000*x"}))
	r.receive(client, encode(codec.V311, "PINGREQ", words{}))
	expect("at first", true)

	r.stall(client, true)
	for i := 0; i < 1000 && r.wants.Read[broker]; i++ {
		r.receive(broker, bytes.Repeat(message, 16))
	}
	expect("while it is not read", false)
	r.stall(client, false)
	r.wait(100 * time.Millisecond)
	r.receive(broker, message)
	expect("just after the pause", false)

	r.wait(time.Second)
	r.receive(broker, message)
	expect("once it has kept up", true)
}
