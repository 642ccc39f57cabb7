package route

import (
	"context"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// closer is an address that closes on a number of probes, and answers the rest in MQTT 5.
func closer(t *testing.T, closes int64) (a *Address, probes *atomic.Int64) {
	probes = new(atomic.Int64)
	p := brokers(nil, mqtttest.Serve(t, func(_ context.Context, conn net.Conn) {
		_, _ = (&mqtttest.Peer{Conn: conn}).Next()
		if probes.Add(1) > closes {
			_, _ = io.WriteString(conn, "\x20\x03\x00\x87\x00")
		}
	}))
	return p.addresses[0], probes
}

// fallBack is a client that is closed on at MQTT 5, and is answered at 3.1.1 if it gets that far.
func fallBack(t *testing.T, a *Address) {
	speaks, err := a.Speaks(t.Context(), codec.V5)
	mqtttest.Check(t, err)
	if !speaks {
		a.Infer(codec.V311)
	}
}

func TestClosesTeachOldOnlyIfTheyGoOnAfterTheBrokerHasAnswered(t *testing.T) {
	for closes, want := range map[int64]codec.Version{1: codec.V5, confirmingProbes: codec.V5, 1 + confirmingProbes: codec.V311} {
		a, _ := closer(t, closes)
		fallBack(t, a)
		a.Infer(codec.V311) // another client that met the same restart
		if got := a.Newest(); got != codec.V5 {
			t.Errorf("one round of closes taught %v", got)
		}
		fallBack(t, a)
		if got := a.Newest(); got != want {
			t.Errorf("%d closes taught %v, want %v", closes, got, want)
		}
	}
}

func TestABrokerThatHasSpokenMQTT5IsDowngradedOnlyByARefusal(t *testing.T) {
	a, probes := closer(t, 100)
	a.Learn(codec.V5)
	for range 3 {
		fallBack(t, a)
		a.Infer(codec.V311)
	}
	if a.Newest() != codec.V5 || probes.Load() != 0 {
		t.Errorf("closes led to %v and %d probes", a.Newest(), probes.Load())
	}
	a.Learn(codec.V311)
	if a.Newest() != codec.V311 {
		t.Error("a refusal taught nothing")
	}
}

// rolledBack is an address that has spoken MQTT 5 some time ago. It closes on every CONNECT that is newer than newest.
func rolledBack(t *testing.T, ago time.Duration, newest codec.Version) *Address {
	a := brokers(nil, mqtttest.Serve(t, func(_ context.Context, conn net.Conn) {
		in, err := (&mqtttest.Peer{Conn: conn}).Next()
		if err != nil {
			return
		}
		var hello codec.Connect
		err = hello.Decode(in.Body)
		if err == nil && hello.Version <= newest {
			_, _ = conn.Write(new(codec.Connack).Append(nil, hello.Version))
		}
	})).addresses[0]
	a.Learn(codec.V5)
	a.health.spokeAt = a.health.spokeAt.Add(-ago)
	return a
}

func TestMQTT5IsUnlearntWhenOnlyOlderVersionsHaveBeenAnsweredForAWhile(t *testing.T) {
	for name, c := range map[string]struct {
		ago          time.Duration
		newest, want codec.Version
	}{
		"a rollback":                   {trustTime, codec.V311, codec.V311},
		"too soon to tell":             {0, codec.V311, codec.V5},
		"it closes on everybody":       {trustTime, 0, codec.V5},
		"it closed on only one client": {trustTime, codec.V5, codec.V5},
	} {
		a := rolledBack(t, c.ago, c.newest)
		fallBack(t, a)
		if got := a.Newest(); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
