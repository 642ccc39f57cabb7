package trace

import (
	"testing"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

func TestATraceOfTopicsGetsTheirMessagesAndAcksAndNothingElse(t *testing.T) {
	var h Hub
	w, err := h.Add(adminapi.Filter{}, "site/+", "$share/g/jobs/#")
	mqtttest.Check(t, err)
	tap := tapOf(&h, "pump")
	for i, c := range []struct {
		to    turn.Side
		kind  codec.Type
		id    uint16
		topic string
		lines int
	}{
		{turn.Broker, codec.PUBLISH, 1, "site/a", 1},
		{turn.Broker, codec.PUBLISH, 2, "site/a/b", 0},
		{turn.Broker, codec.PUBACK, 1, "", 0}, // for a message that went the other way
		{turn.Client, codec.PUBACK, 2, "", 0},
		{turn.Client, codec.SUBACK, 1, "", 0},
		{turn.Client, codec.PUBACK, 1, "", 1},
		{turn.Client, codec.PUBACK, 1, "", 0}, // that message is finished
		{turn.Client, codec.PUBLISH, 3, "jobs/x", 1},
		{turn.Broker, codec.PUBREC, 3, "", 1},
		{turn.Client, codec.PUBREL, 3, "", 1},
		{turn.Broker, codec.PUBCOMP, 3, "", 1},
		{turn.Broker, codec.PUBLISH, 4, "site/a", 1},
		{turn.Broker, codec.PUBLISH, 4, "other", 0}, // the first was never answered
		{turn.Client, codec.PUBACK, 4, "", 0},
	} {
		tap.Trace(0, tracing.Step{Action: tracing.Sent, To: c.to, Type: c.kind, ID: c.id, Topic: []byte(c.topic), QoS: 1})
		if got := len(w.Take()); got != c.lines {
			t.Errorf("step %d, %+v, gave %d lines", i, c, got)
		}
	}
}
