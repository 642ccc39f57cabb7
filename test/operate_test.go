package test

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/adminapi"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestAHundredReloadsUnderLoadLoseNothing(t *testing.T) {
	t.Parallel()
	ca, secured := NewAuthority(t), FreeAddress()
	cert := ca.Issue(t, "127.0.0.1", time.Hour)
	c := before(mosquitto(t))
	c.Top = fmt.Sprintf("listener \"secure\" {\naddress = %q\n%s}", secured, cert.Block(""))
	s := start(t, c)
	streams := []*stream{newStream(t, s.Address, s.Address, 1), newStream(t, s.Address, s.Address, 2)}
	conn, err := tls.Dial("tcp", secured, ca.Trust(t, nil))
	Check(t, err)
	defer conn.Close()
	old, err := Greet(conn, Hello(codec.V5, "secure"))
	Check(t, err)

	for i := range 97 {
		c.Policy = fmt.Sprintf("mode = %q\nto_broker {\nwindow = %d\n}\nto_client {\nwindow = %d\nmessages_per_second = %d\n}",
			[]string{"enforce", "enforce", "observe"}[i%3], 1+i%7, 1+i%11, i%2*5000)
		c.Upstream = fmt.Sprintf("max_inflight = %d\nmessages_per_second = %d\n%s", 1+i%9, i%4*3000, []string{"", "adaptive { enabled = false }", `adaptive { target_latency = "5ms" }`}[i/2%3])
		s.Reload(c)
	}

	// These three get no signal.
	c.Upstream = "max_inflight = 777"
	Check(t, os.Symlink(WriteFile(t, "next.hcl", "%s", s.Text(c)), s.Path+".link"))
	Check(t, os.Rename(s.Path+".link", s.Path))
	s.AwaitMetric(777, "sluice_limit_configured", `"max_inflight"`)

	renewer := NewAuthority(t)
	renewed := renewer.Issue(t, "127.0.0.1", time.Hour)
	Check(t, os.Rename(renewed.File, cert.File))
	Check(t, os.Rename(renewed.KeyFile, cert.KeyFile))
	Eventually(t, "the new certificate", func() bool {
		conn, err := tls.Dial("tcp", secured, renewer.Trust(t, nil))
		return err == nil && conn.Close() == nil
	})

	c.Policy = "receive_maximun = 1"
	s.Write(c)
	s.AwaitMetric(1, "sluice_config_stale")
	s.AwaitLog(`Did you mean "receive_maximum"?`)

	for _, stream := range streams {
		stream.flow(100)
		stream.finish(false)
		same(t, "connects", stream.connections.Load(), 1)
	}
	old.Queue([]byte{0xc0, 0})
	old.Expect(t, codec.PINGRESP)
	s.AwaitMetricAbove(0, "sluice_reload_failures_total")
}

func TestAReloadAddsAndRemovesListenersAndUpstreams(t *testing.T) {
	t.Parallel()
	c, added, seen := before(Sink(t, nil)), FreeAddress(), make(chan string, 1)
	s := start(t, c)
	c.Listener = `upstream = "broker"`
	c.Top = fmt.Sprintf("listener \"b\" {\naddress = %q\nupstream = \"b\"\n}\nupstream \"b\" {\naddresses = [%q]\n}", added,
		Sink(t, func(_ context.Context, clientID string, _ *codec.Publish) { seen <- clientID }))
	s.Reload(c)
	p := Dial(t, added, Hello(codec.V5, "stays"))
	c.Top = ""
	s.Reload(c)
	if _, err := Connect(added, Hello(codec.V5, "late")); err == nil {
		t.Error("a removed listener still accepts")
	}
	p.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	p.Expect(t, codec.PUBACK)
	same(t, "sender", <-seen, "stays")
}

func TestADrainUnderLoadLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	broker := mosquitto(t)
	watcher := connect3(t, "tcp://"+broker, login{id: "watcher"}, nil)
	watcher.subscribe("will", 1)
	c := before(broker)
	c.Policy = "to_broker {\nwindow = 2\n}"
	s := start(t, c)
	streams := []*stream{newStream(t, s.Address, broker, 1), newStream(t, s.Address, s.Address, 2)}
	for _, wills := range []bool{false, true} {
		c.Top = fmt.Sprint("wills_on_drain = ", wills)
		s.Reload(c)
		connect5(t, s.Address, login{id: fmt.Sprint(wills), willTopic: "will"}.hello())
		streams[0].flow(200)
		streams[1].flow(200)
		same(t, "exit status", s.Stop(), 0)
		s.Restart()
	}
	same(t, "the only will", watcher.next().payload, "true")
	for _, stream := range streams {
		stream.flow(100)
		stream.finish(false)
	}
}

func TestADrainTakesClientsInTurnLiftsTheirRatesAndCountsWhatIsLeft(t *testing.T) {
	t.Parallel()
	address, callers := manualBroker(t)
	c := legacy(address, "")
	c.Top = `drain_per_second = 0.001
		drain_timeout = "1h"
		quota "q" {
			key = "policy"
			messages_per_second = 0.001
			burst = 1
		}
		policy "last" {
			match { client_id = ["historian"] }
			to_broker { window = 1 }
			backpressure {}
		}`
	c.Policy = "quota = \"q\"\nto_broker {\nmessages_per_second = 0.001\nburst = 1\n}"
	s := start(t, c)
	historian, historianBroker := connectBoth(t, s, callers, Hello(codec.V5, "historian"))
	sensor, sensorBroker := connectBoth(t, s, callers, Hello(codec.V5, "sensor"))
	stall(t, s, sensor)

	s.Signal(syscall.SIGTERM)
	for id := range uint16(3) {
		sensorBroker.Expect(t, codec.PUBLISH)
		sensorBroker.Ack(codec.PUBACK, id+1)
		Check(t, sensorBroker.Flush())
		sensor.Expect(t, codec.PUBACK)
	}
	same(t, "the first client's code", sensor.Expect(t, codec.DISCONNECT).Body[0], 0x8b)
	Check(t, errors.Join(sensor.Close(), sensorBroker.Close()))

	// The next turn is a long way off, so this client is served as ever. Then its broker goes.
	stall(t, s, historian)
	historianBroker.Expect(t, codec.PUBLISH)
	Check(t, errors.Join(historianBroker.Close(), historian.Close()))
	same(t, "exit status", s.Wait(), 0)
	s.AwaitLog("drained: unflushed=2")
}

func listing(t *testing.T, s *Sluice, query string) (l adminapi.Listing) {
	t.Helper()
	Check(t, json.Unmarshal([]byte(s.Get("/v1/connections?"+query)), &l))
	return l
}

func TestStoppingOneOfTwoBrokersMovesOnlyItsClients(t *testing.T) {
	t.Parallel()
	first, second := Mosquitto(t, ""), Mosquitto(t, "")
	c := Config{Brokers: []string{first.Address, second.Address}}
	s := start(t, c)
	clients := map[string]*Peer{}
	places := func(ids ...string) map[string][]string {
		for _, id := range ids {
			clients[id] = Dial(t, s.Address, Hello(codec.V311, id))
		}
		at := map[string][]string{}
		for _, row := range listing(t, s, "state=open&sort=client_id").Connections {
			at[row.Address] = append(at[row.Address], row.ClientID)
		}
		return at
	}
	home := places(numbers(60)...)
	same(t, "both are used", len(home), 2)

	second.Kill()
	s.AwaitMetric(float64(len(home[first.Address])), "sluice_connections")
	for _, id := range home[first.Address] {
		clients[id].Queue([]byte{0xc0, 0})
		clients[id].Expect(t, codec.PINGRESP)
	}
	same(t, "clients on the first", len(places(home[second.Address]...)[first.Address]), 60)

	second.Restart()
	s.AwaitMetric(2, "sluice_broker_up")
	leave := func() {
		for _, p := range clients {
			_ = p.Close()
		}
		s.AwaitMetric(0, "sluice_connections")
	}
	leave()
	same(t, "back home", places(numbers(60)...), home)

	c.Upstream = `balance = "failover"`
	s.Reload(c)
	leave()
	same(t, "on the first, under failover", len(places(numbers(60)...)[first.Address]), 60)
}
