package test

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// caller is the broker's end of a connection whose CONNECT has been read and not answered.
type caller struct {
	*Peer
	hello codec.Connect
}

// Expect is Peer.Expect, but first answers the pings with which sluice tests a broker that has been silent for some seconds.
func (c caller) Expect(t *testing.T, kind codec.Type) Packet {
	t.Helper()
	_ = c.SetDeadline(time.Now().Add(Patience))
	defer func() { _ = c.SetDeadline(time.Time{}) }()
	got, err := c.Next()
	for err == nil && got.Type == codec.PINGREQ {
		c.Answer(got)
		got, err = c.Next()
	}
	if err != nil || got.Type != kind {
		t.Fatalf("waiting for %v, got %v %x: %v", kind, got.Type, got.Body, err)
	}
	return got
}

// manualBroker hands the test each connection that sends a CONNECT. It answers sluice's own probes itself.
func manualBroker(t *testing.T) (address string, callers <-chan caller) {
	arrived := make(chan caller, 100)
	address = Serve(t, func(ctx context.Context, conn net.Conn) {
		c := caller{Peer: &Peer{Conn: conn}}
		first, err := c.Next()
		if err != nil || c.hello.Decode(append([]byte(nil), first.Body...)) != nil {
			return
		}
		c.Version = c.hello.Version
		if strings.HasPrefix(string(c.hello.ClientID), "sluiceprobe") {
			_, _ = conn.Write(new(codec.Connack).Append(nil, c.Version))
			return
		}
		arrived <- c
		<-ctx.Done()
	})
	return address, arrived
}

func (c caller) answer(t *testing.T, code byte) {
	t.Helper()
	c.Queue(new(codec.Connack{Code: code}).Append(nil, c.Version))
	Check(t, c.Flush())
}

// call sends a CONNECT, and a QoS 0 message for each payload, without waiting for the answer.
func call(t *testing.T, s *Sluice, hello codec.Connect, payloads ...string) *Peer {
	t.Helper()
	p := &Peer{Conn: openSocket(t, s.Address), Version: hello.Version}
	p.Queue(hello.Append(nil))
	for _, payload := range payloads {
		p.Publish(codec.Publish{Topic: []byte("t"), Payload: []byte(payload)})
	}
	Check(t, p.Flush())
	return p
}

// connectBoth returns the two ends of an accepted connection.
func connectBoth(t *testing.T, s *Sluice, callers <-chan caller, hello codec.Connect) (*Peer, caller) {
	t.Helper()
	client := call(t, s, hello)
	broker := await(t, "a dial", callers)
	broker.answer(t, 0)
	client.Expect(t, codec.CONNACK)
	return client, broker
}

// device is the CONNECT of one client identifier. Its keep-alive, which is long, tells the attempts apart.
func device(username, password string, attempt uint16) codec.Connect {
	hello := Hello(codec.V5, "device")
	hello.KeepAlive = 1000 + attempt
	hello.HasUsername = true
	hello.Username = []byte(username)
	hello.HasPassword = true
	hello.Password = []byte(password)
	return hello
}

func (c caller) attempt() uint16 { return c.hello.KeepAlive - 1000 }

// stall leaves two of three messages held behind a window of one.
func stall(t *testing.T, s *Sluice, client *Peer) {
	t.Helper()
	for id := range uint16(3) {
		client.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: id + 1})
	}
	Check(t, client.Flush())
	s.AwaitMetric(2, "sluice_held_messages")
}

func startWithWindowOfOne(t *testing.T) (*Sluice, <-chan caller) {
	address, callers := manualBroker(t)
	c := legacy(address, "")
	c.Policy = "to_broker { window = 1 }"
	return start(t, c), callers
}

func TestATakeoverIsNamedInWhicheverOrderTheBrokerActs(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		protocol string
		act      func(t *testing.T, old, newer caller, newClient *Peer)
	}{
		"it closes first": {"3.1.1", func(t *testing.T, old, newer caller, _ *Peer) {
			Check(t, old.Close())
			newer.answer(t, 0)
		}},
		"it accepts first": {"3.1.1", func(t *testing.T, old, newer caller, newClient *Peer) {
			newer.answer(t, 0)
			newClient.Expect(t, codec.CONNACK)
			Check(t, old.Close())
		}},
		"it says so itself": {"5", func(t *testing.T, old, _ caller, _ *Peer) {
			old.Queue([]byte{0xe0, 1, 0x8e})
			Check(t, old.Flush())
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address, callers := manualBroker(t)
			s := start(t, Config{Brokers: []string{address}, Upstream: fmt.Sprintf("protocol = %q", c.protocol)})
			// A close is a takeover only within 2 s of the new CONNACK, so a round that is slower than that proves nothing.
			round := 0
			Eventually(t, "a round that is fast enough", func() bool {
				hello := device("u", "p", 1)
				round++
				hello.ClientID = fmt.Append(nil, "device-", round)
				oldClient, old := connectBoth(t, s, callers, hello)
				newClient := call(t, s, hello)
				newer := await(t, "a dial", callers)
				began := time.Now()
				c.act(t, old, newer, newClient)
				code := oldClient.Expect(t, codec.DISCONNECT).Body[0]
				if code != 0x8e && time.Since(began) >= 2*time.Second {
					return false
				}
				same(t, "the old client's code", code, 0x8e)
				s.AwaitLog("reason=taken_over", " source="+oldClient.LocalAddr().String(), "new_source="+newClient.LocalAddr().String())
				return true
			})
		})
	}
}

func TestACloseBesideARefusedConnectIsNoTakeover(t *testing.T) {
	t.Parallel()
	s, callers := startWithWindowOfOne(t)
	oldClient, old := connectBoth(t, s, callers, device("u", "p", 1))
	call(t, s, device("u", "guess", 2))
	intruder := await(t, "a dial", callers)
	Check(t, old.Close())
	intruder.answer(t, 5)
	oldClient.Expect(t, codec.DISCONNECT)
	s.AwaitMetric(1, "sluice_closes_total", "broker_closed")
}

func TestOnlyTheBrokerEndsALiveConnection(t *testing.T) {
	t.Parallel()
	s, callers := startWithWindowOfOne(t)
	hello := device("alice", "p", 1)
	hello.CleanStart = false
	hello.Properties = codec.Properties(nil).WithNumber(codec.SessionExpiry, 600)
	hello.Will = &codec.Will{Topic: []byte("will"), Properties: codec.Properties(nil).WithNumber(codec.WillDelay, 600)}
	client, broker := connectBoth(t, s, callers, hello)

	connectBoth(t, s, callers, device("bob", "p", 2)) // another tenant
	refused := call(t, s, hello)                      // its own password, which has since been revoked
	await(t, "a dial", callers).answer(t, 5)
	refused.Expect(t, codec.CONNACK)

	client.Publish(codec.Publish{Topic: []byte("t")})
	Check(t, client.Flush())
	broker.Expect(t, codec.PUBLISH)
}

func TestADeviceGetsPastItsOwnStuckFlushAndTheLossIsLogged(t *testing.T) {
	t.Parallel()
	s, callers := startWithWindowOfOne(t)
	oldClient, old := connectBoth(t, s, callers, device("u", "p", 0))
	stall(t, s, oldClient)
	Check(t, oldClient.Close())
	for attempt := range uint16(3) {
		abandoned := call(t, s, device("u", "p", 1+attempt))
		Eventually(t, "the attempt to be listed", func() bool {
			return strings.Contains(s.Get("/v1/connections"), fmt.Sprintf("%q", abandoned.LocalAddr()))
		})
		Check(t, abandoned.Close())
	}
	live := call(t, s, device("u", "p", 4))
	newer := await(t, "a dial", callers)
	for newer.attempt() != 4 { // a slow machine may let an attempt's time run out before the next comes
		newer = await(t, "a dial", callers)
	}
	s.AwaitMetric(3, "sluice_closes_total", "superseded")
	newer.answer(t, 0)
	same(t, "the answer", live.Expect(t, codec.CONNACK).Body[1], 0)
	Check(t, old.Close())
	s.AwaitLog("cut off messages", "client_id=device", "unflushed=2")
	s.AwaitMetric(2, "sluice_dropped_total", "unflushed")
	same(t, "later dials", len(callers), 0)
}

func TestConnectPublishAndCloseInALoopLosesNothingAndKeepsItsOrder(t *testing.T) {
	t.Parallel()
	const rounds = 20
	s, callers := startWithWindowOfOne(t)
	for i, payload := range numbers(rounds) {
		Check(t, call(t, s, device("u", "p", uint16(i)), payload).Close())
		Eventually(t, "the CONNECT to be read", func() bool { return listing(t, s, "").Total == i+1 })
	}
	var got []string
	for range rounds {
		broker := await(t, "a dial", callers)
		same(t, "other CONNECTs on their way", len(callers), 0)
		broker.answer(t, 0)
		broker.Receive(func(m *codec.Publish) { got = append(got, string(m.Payload)) })
		Check(t, broker.Close())
	}
	same(t, "messages", got, numbers(rounds))
}

func TestWrongPasswordsNeitherSupersedeNorBlockTheHonestConnect(t *testing.T) {
	t.Parallel()
	s, callers := startWithWindowOfOne(t)
	guess := func() {
		Check(t, call(t, s, device("u", "guess", 0), "forged").Close())
	}
	guess()
	await(t, "a dial", callers) // it is never answered, so the other guesses wait behind it
	guess()
	Check(t, call(t, s, device("u", "right", 1), "reading").Close())
	guess()
	honest := await(t, "a dial", callers)
	for honest.attempt() != 1 {
		honest = await(t, "a dial", callers)
	}
	honest.answer(t, 0)
	same(t, "its message arrives", strings.HasSuffix(string(honest.Expect(t, codec.PUBLISH).Body), "reading"), true)
}
