//go:build unix

package test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// brokerOf returns the address that sluice has chosen for a new client.
func brokerOf(t *testing.T, s *Sluice, clientID string) string {
	t.Helper()
	Dial(t, s.Address, Hello(codec.V311, clientID))
	_, rest, _ := strings.Cut(s.Get("/v1/connections?client_id="+clientID), `"address":"`)
	address, _, _ := strings.Cut(rest, `"`)
	return address
}

// sendConnect begins a connection, and does not wait for its CONNACK.
func sendConnect(t *testing.T, s *Sluice, clientID string) {
	t.Helper()
	conn, err := net.Dial("tcp", s.Address)
	Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	hello := Hello(codec.V311, clientID)
	_, err = conn.Write(hello.Append(nil))
	Check(t, err)
}

func TestAFrozenBrokerIsPassedOverUntilItAnswersAgain(t *testing.T) {
	t.Parallel()
	first, second := Mosquitto(t, ""), Sink(t, nil)
	s := start(t, Config{Brokers: []string{first.Address, second}, Upstream: "balance = \"failover\"\nmax_connecting = 2"})
	first.Signal(syscall.SIGSTOP)
	sendConnect(t, s, "stuck-1")
	sendConnect(t, s, "stuck-2")

	s.AwaitLog("broker is stalled")
	s.AwaitMetric(1, "sluice_broker_stalled", first.Address)
	s.AwaitMetric(1, "sluice_broker_up")
	same(t, "readiness", s.Get("/readyz"), "ok\n")
	awaitPage(t, s, "/", first.Address+" is stalled")
	awaitStatus(t, s, first.Address+" of upstream broker is stalled")
	same(t, "the broker while max_connecting clients are stuck", brokerOf(t, s, "meanwhile"), second)

	first.Signal(syscall.SIGCONT)
	s.AwaitMetric(2, "sluice_broker_up")
	same(t, "the broker after the thaw", brokerOf(t, s, "afterwards"), first.Address)
}

func TestTheStatusBlamesAFrozenBrokerAndSaysWhenItIsDown(t *testing.T) {
	t.Parallel()
	broker := Mosquitto(t, "")
	s := start(t, before(broker.Address))
	flood(t, s.Address, Hello(codec.V311, "sender"))
	Eventually(t, "an ack time", func() bool { return summary(t, s).Brokers[0].AckTime != nil })

	broker.Signal(syscall.SIGSTOP)
	var frozen adminapi.Summary
	Eventually(t, "the silence and its hold to be shown", func() bool {
		frozen = summary(t, s)
		return frozen.Brokers[0].SilentSeconds >= 2 && len(frozen.Holds) > 0
	})
	same(t, "there is an ack time", frozen.Brokers[0].AckTime != nil, false)
	same(t, "the cause", frozen.Holds[0].Cause, "Broker "+broker.Address+" is not answering.")

	broker.Kill()
	s.AwaitLog("broker is down")
	awaitStatus(t, s, "is down.", "It takes no connections.")
	awaitPage(t, s, "/", broker.Address+" is down", "It takes no connections.")
}

func TestAStalledBrokerIsFoundWellWithNoClientLeftOnIt(t *testing.T) {
	t.Parallel()
	broker := Mosquitto(t, "")
	s := start(t, before(broker.Address))
	client := Dial(t, s.Address, Hello(codec.V311, "waiting"))
	broker.Signal(syscall.SIGSTOP)
	client.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	Check(t, client.Flush())
	s.AwaitMetric(1, "sluice_broker_stalled")

	broker.Kill()
	Check(t, client.Close())
	s.AwaitMetric(0, "sluice_sockets")
	s.AwaitLog("broker is down")
	broker.Restart()
	s.AwaitMetric(1, "sluice_broker_up")
}

func TestReadinessFailsWhileTheOnlyBrokerIsStalledAndClientsStillGoThere(t *testing.T) {
	t.Parallel()
	s := start(t, before(Serve(t, func(ctx context.Context, conn net.Conn) {
		in, err := (&Peer{Conn: conn}).Next()
		if err != nil {
			return
		}
		if strings.HasSuffix(string(in.Body), "lucky") {
			_, _ = conn.Write(new(codec.Connack).Append(nil, codec.V311))
		}
		<-ctx.Done()
	})))
	sendConnect(t, s, "ignored")
	awaitReadiness(t, s, "the broker is stalled\n")
	Dial(t, s.Address, Hello(codec.V311, "lucky"))
	s.AwaitLog("broker is up")
}

func TestAnUnansweredPublishOnAQuietSiteIsNoStall(t *testing.T) {
	t.Parallel()
	// A ping has 2 s to be answered before the broker is stalled, so a round with a slow one proves nothing.
	// The pings are due 3 s after the message, and 3 s after the first one's answer.
	const slow = 4500 * time.Millisecond
	Eventually(t, "a round that is fast enough", func() bool {
		address, callers := manualBroker(t)
		s := start(t, before(address))
		defer s.Kill()
		client, broker := connectBoth(t, s, callers, Hello(codec.V311, "denied"))
		last := time.Now()
		client.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
		Check(t, client.Flush())
		broker.Expect(t, codec.PUBLISH)
		var longest time.Duration
		for range 2 { // together they take longer than a stall
			broker.Answer(broker.Peer.Expect(t, codec.PINGREQ))
			answered := time.Now()
			Check(t, broker.Flush())
			// The broker's bytes are read in order, so this message shows that sluice has read the answer.
			broker.Publish(codec.Publish{Topic: []byte("t")})
			Check(t, broker.Flush())
			client.Expect(t, codec.PUBLISH)
			longest = max(longest, time.Since(last))
			last = answered
		}
		stalled := strings.Contains(s.Log(), "stalled")
		if stalled && longest < slow {
			t.Fatal("a stall is logged")
		}
		return !stalled
	})
}

func TestAFrozenBrokerIsStalledWhileASubscriberStillReadsItsOldMessages(t *testing.T) {
	t.Parallel()
	address, callers := manualBroker(t)
	c := legacy(address, "")
	c.Policy = "to_client {\nmessages_per_second = 50\nbuffer = \"16KiB\"\n}"
	s := start(t, c)
	subscriber, feed := connectBoth(t, s, callers, Hello(codec.V311, "slow"))
	go subscriber.Receive(nil)
	// A broker that goes on sending stands in for a socket's buffer that does not run dry.
	go func() {
		for feed.Flush() == nil {
			feed.Publish(codec.Publish{Topic: []byte("t"), Payload: make([]byte, 4096)})
		}
	}()
	publisher, _ := connectBoth(t, s, callers, Hello(codec.V311, "unanswered"))
	publisher.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	Check(t, publisher.Flush())
	s.AwaitLog("broker is stalled")
}

// hop is a further listener, with an upstream of its own.
func hop(address, to string) string {
	return fmt.Sprintf("listener \"hop\" {\naddress = %q\nupstream = \"next\"\n}\nupstream \"next\" {\naddresses = [%q]\n}", address, to)
}

func TestAnUpstreamThatLeadsBackIsRefused(t *testing.T) {
	t.Parallel()
	for name, loop := range map[string]func(t *testing.T, own string) Config{
		"under another spelling": func(_ *testing.T, own string) Config { return before("127.0.0.1:0" + Port(own)) },
		"through a relay":        func(t *testing.T, own string) Config { return before(NewLink(t, own).Address) },
		"through another listener": func(_ *testing.T, own string) Config {
			other := FreeAddress()
			return Config{Brokers: []string{other}, Listener: `upstream = "broker"`, Top: hop(other, own)}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, before(Sink(t, nil)))
			s.Reload(loop(t, s.Address))
			// A busy machine may miss the hint that leads to an early probe. A CONNECT that is never answered leads to one too.
			sendConnect(t, s, "first")
			s.AwaitLog("leads back to sluice itself")
			_, err := Connect(s.Address, Hello(codec.V5, "dizzy"))
			same(t, "the answer", err, error(Refusal(0x88)))
			s.AwaitLog("dizzy")
		})
	}
}

func TestAChainOfListenersIsNoLoop(t *testing.T) {
	t.Parallel()
	other := FreeAddress()
	s := start(t, Config{Brokers: []string{other}, Listener: `upstream = "broker"`, Top: hop(other, Sink(t, nil))})
	client := Dial(t, s.Address, Hello(codec.V5, "through"))
	client.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	client.Expect(t, codec.PUBACK)
}

func TestAutoReachesMQTT31ThroughSilentCloses(t *testing.T) {
	t.Parallel()
	var closed atomic.Int64
	s := start(t, before(Serve(t, func(_ context.Context, conn net.Conn) {
		p := &Peer{Conn: conn, Version: codec.V31}
		in, err := p.Next()
		if err != nil {
			return
		}
		if !strings.Contains(string(in.Body), "MQIsdp") {
			closed.Add(1)
			return
		}
		_, _ = conn.Write(new(codec.Connack).Append(nil, codec.V31))
		p.Receive(nil)
	})))
	Dial(t, s.Address, Hello(codec.V5, "first"))
	Dial(t, s.Address, Hello(codec.V5, "second"))
	s.AwaitMetric(1, "sluice_broker_info", `protocol="3.1"`)
	toLearn := closed.Load()
	Dial(t, s.Address, Hello(codec.V5, "third"))
	same(t, "connections that the broker closed", closed.Load(), toLearn)
}
