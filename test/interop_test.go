package test

import (
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/internal/mqtttest/natstest"
)

func nats(t *testing.T) string      { return natstest.Start(t, time.Hour) }
func mosquitto(t *testing.T) string { return Mosquitto(t, "").Address }

func TestPahoClientsDoEverydayWork(t *testing.T) {
	t.Parallel()
	for name, broker := range map[string]func(*testing.T) string{"NATS": nats, "Mosquitto": mosquitto} {
		for _, library := range libraries {
			t.Run(name+"/"+library.name, func(t *testing.T) {
				t.Parallel()
				c := before(broker(t))
				c.Policy = "to_client {\nwindow = 3\n}"
				s := start(t, c)
				connect := func(l login) client { return library.connect(t, s.Address, l) }
				writer, reader := connect(login{id: "writer"}), connect(login{id: "reader"})

				reader.subscribe("live/#", 2)
				for qos := range byte(3) {
					for _, n := range numbers(20) {
						writer.publish(message{"live/a", n, qos, false})
					}
					for _, n := range numbers(20) {
						same(t, "message", reader.next(), message{"live/a", n, qos, false})
					}
				}

				writer.publish(message{"live/kept", "state", 1, true})
				reader.next()
				late := connect(login{id: "late"})
				late.subscribe("live/kept", 1)
				same(t, "retained message", late.next(), message{"live/kept", "state", 1, true})

				connect(login{id: "polite", willTopic: "live/will"}).disconnect()
				connect(login{id: "rude", willTopic: "live/will"}).vanish()
				same(t, "will", reader.next().payload, "rude")

				sleeper := connect(login{id: "sleeper", persistent: true})
				sleeper.subscribe("backlog", 1)
				sleeper.disconnect()
				s.AwaitMetric(3, "sluice_sockets")
				for _, n := range numbers(200) {
					writer.publish(message{"backlog", n, 1, false})
				}
				sleeper = connect(login{id: "sleeper", persistent: true})
				for _, n := range numbers(200) {
					same(t, "backlog", sleeper.next().payload, n)
				}
				s.AwaitMetric(60+2+1+200, "sluice_messages_total", "to_client") // a second will or a stray would be one more
			})
		}
	}
}

func TestAutoFindsEachBrokersVersion(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		broker   func(*testing.T) string
		protocol string
	}{
		"NATS":      {nats, "3.1.1"},
		"Mosquitto": {mosquitto, "5"},
		"RabbitMQ":  {func(t *testing.T) string { return RabbitMQ(t).Address }, "3.1.1"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, before(c.broker(t)))
			// Mosquitto closes on this one without a word, just as an old broker would.
			disliked := Hello(codec.V5, "odd")
			disliked.Will = &codec.Will{Topic: []byte("no/#/good")}
			if p, err := Connect(s.Address, disliked); err == nil {
				Check(t, p.Close())
			}
			for _, id := range []string{"first", "second"} {
				client := connect5(t, s.Address, login{id: id}.hello())
				client.subscribe(id, 1)
				client.publish(message{id, "hello", 1, false})
				same(t, "echo", client.next().payload, "hello")
			}
			s.AwaitMetric(1, "sluice_broker_info", `protocol="`+c.protocol+`"`)
			Becomes(t, "connections", func() int {
				return strings.Count(s.Get("/v1/connections?state=open"), `"broker_protocol":"`+c.protocol+`"`)
			}, 2)
		})
	}
}

func TestEveryMistakeIsNamedAndDisturbsNobody(t *testing.T) {
	t.Parallel()
	broker := Sink(t, nil)
	c := before(broker)
	s := start(t, c)
	bystander := Dial(t, s.Address, Hello(codec.V311, "bystander"))

	for says, logged := range map[string]string{
		"GET / HTTP/1.1\r\n\r\n":                       "looks like HTTP",
		"\x16\x03\x01\x02\x00":                         "looks like TLS",
		"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n":       "PROXY header",
		"\x10\x0c\x00\x04MQTT\x09\x02\x00\x00\x00\x00": "unsupported_version",
		"\x10\xff\xff\xff\x7f":                         "packet_too_large",
	} {
		conn, err := net.Dial("tcp", s.Address)
		Check(t, err)
		_, err = io.WriteString(conn, says)
		Check(t, err)
		s.AwaitLog(logged)
		Check(t, conn.Close())
	}

	out, err := exec.Command(binary(t, checked), "run", "--upstream", broker, "--listen", s.Address).CombinedOutput()
	if err == nil || !strings.Contains(string(out), s.Address) || !strings.Contains(string(out), "in use") {
		t.Errorf("on a busy port: %v, %s", err, out)
	}

	c.Brokers = []string{FreeAddress()}
	s.Reload(c)
	for v, code := range map[codec.Version]Refusal{codec.V5: 0x88, codec.V311: 3} {
		_, err = Connect(s.Address, Hello(v, "line\nbreak\x1b[2J"))
		same(t, "with a dead broker", err, error(code))
	}
	s.AwaitLog("broker_unreachable", "connection refused", `break\`)
	awaitReadiness(t, s, "no broker is reachable\n")
	if strings.ContainsRune(s.Log(), '\x1b') || strings.Contains(s.Log(), "\nbreak") {
		t.Error("a client's control characters are in the log")
	}

	bystander.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	bystander.Expect(t, codec.PUBACK)
}
