package test

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

var update = flag.Bool("update", false, "write the table in docs/compatibility.md")

const echoes = 30

// An echo sends numbered messages to a topic, and returns those that come back.
type echo func(t *testing.T, address, topic string, qos byte) []string

func node(t *testing.T) string {
	if _, err := os.Stat("testdata/node/node_modules"); err != nil {
		Missing(t, "test/testdata/node (npm ci)")
	}
	return Program(t, "node")
}

func aedes(t *testing.T) string {
	address := FreeAddress()
	return Start(t, address, exec.Command(node(t), "testdata/node/aedes.js", Port(address))).Address
}

func python(t *testing.T) string {
	for _, program := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(program, "-c", "import paho.mqtt").Run() == nil {
			return program
		}
	}
	Missing(t, "Paho Python")
	return ""
}

func mqttJS(t *testing.T, url string, level int, topic string, qos byte, files ...string) []string {
	args := []string{"testdata/node/echo.js", url, strconv.Itoa(level), topic, fmt.Sprint(qos), strconv.Itoa(echoes)}
	return strings.Fields(output(t, node(t), append(args, files...)...))
}

func relay(writer, reader client, topic string, qos byte) (got []string) {
	reader.subscribe(topic, qos)
	for _, n := range numbers(echoes) {
		writer.publish(message{topic, n, qos, false})
		got = append(got, reader.next().payload)
	}
	return got
}

func echoPaho(library int) echo {
	return func(t *testing.T, address, topic string, qos byte) []string {
		c := libraries[library].connect(t, address, login{id: topic})
		return relay(c, c, topic, qos)
	}
}

func echoPython(level string) echo {
	return func(t *testing.T, address, topic string, qos byte) []string {
		return strings.Fields(output(t, python(t), "testdata/paho_client.py", "echo", Port(address), level, topic, fmt.Sprint(qos), strconv.Itoa(echoes)))
	}
}

func echoJS(level int) echo {
	return func(t *testing.T, address, topic string, qos byte) []string {
		return mqttJS(t, "mqtt://"+address, level, topic, qos)
	}
}

func echoTools(version string) echo {
	return func(t *testing.T, address, topic string, qos byte) (got []string) {
		args := []string{"-h", "127.0.0.1", "-p", Port(address), "-V", version, "-t", topic, "-q", fmt.Sprint(qos)}
		sub := Start(t, "", exec.Command(Program(t, "stdbuf"), append([]string{"-oL", Program(t, "mosquitto_sub"), "-d", "-F", "got %p", "-i", topic}, args...)...))
		sub.AwaitLog("Subscribed")
		for _, n := range numbers(echoes) {
			output(t, Program(t, "mosquitto_pub"), append([]string{"-m", n}, args...)...)
			sub.AwaitLog("got " + n + "\n")
		}
		for _, match := range regexp.MustCompile(`got (\d+)`).FindAllStringSubmatch(sub.Log(), -1) {
			got = append(got, match[1])
		}
		return got
	}
}

// echoBridge sends out over a Mosquitto bridge, and back in over it.
func echoBridge(t *testing.T, address, topic string, qos byte) (got []string) {
	edge := Mosquitto(t, fmt.Sprintf(`connection %[1]s
address %[2]s
remote_clientid %[1]s
cleansession true
try_private %[4]t
restart_timeout 1 2
notifications_local_only true
notification_topic state
topic %[1]s/out out %[3]d
topic %[1]s/in in %[3]d`, topic, address, qos, !strings.Contains(t.Name(), "RabbitMQ"))) // it closes on a bridge's own protocol level
	near, far := connect3(t, "tcp://"+edge.Address, login{id: "near"}, nil), connect3(t, "tcp://"+address, login{id: topic + "far"}, nil)
	near.subscribe("state", 1)
	for tries := 0; near.next().payload != "1"; tries++ {
		if tries == 10 {
			t.Fatal("the bridge does not come up")
		}
	}
	far.subscribe(topic+"/out", qos)
	near.subscribe(topic+"/in", qos)
	for _, n := range numbers(echoes) {
		near.publish(message{topic + "/out", n, qos, false})
		far.publish(message{topic + "/in", far.next().payload, qos, false})
		got = append(got, near.next().payload)
	}
	return got
}

func TestRealClientsWorkWithRealBrokers(t *testing.T) {
	t.Parallel()
	clients := []struct {
		name string
		echo echo
	}{
		{"paho.mqtt.golang, 3.1.1", echoPaho(0)}, {"paho.golang, 5", echoPaho(1)},
		{"Paho Python, 3.1.1", echoPython("4")}, {"Paho Python, 5", echoPython("5")},
		{"Mosquitto tools, 3.1", echoTools("31")}, {"Mosquitto tools, 3.1.1", echoTools("311")}, {"Mosquitto tools, 5", echoTools("5")},
		{"Mosquitto bridge", echoBridge}, {"MQTT.js, 3.1.1", echoJS(4)}, {"MQTT.js, 5", echoJS(5)},
	}
	brokers := []struct {
		name     string
		start    func(*testing.T) string
		settings string
		topQoS   byte
	}{
		{"Mosquitto", mosquitto, "", 2},
		{"NATS", nats, `protocol = "3.1.1"`, 2},
		{"RabbitMQ", func(t *testing.T) string { return RabbitMQ(t).Address }, "maximum_qos = 1", 1},
		{"Aedes", aedes, "", 2},
	}
	// Each broker fills its own column. The table needs them all, so this waits where t.Parallel would not.
	var (
		columns = make([][]string, len(brokers))
		passed  atomic.Int64
		running sync.WaitGroup
	)
	for column, b := range brokers {
		running.Go(func() {
			t.Run(b.name, func(t *testing.T) {
				s := start(t, Config{Brokers: []string{b.start(t)}, Upstream: b.settings})
				for i, c := range clients {
					var worked []string
					for qos := range b.topQoS + 1 {
						t.Run(fmt.Sprint(c.name, "/QoS ", qos), func(t *testing.T) {
							same(t, "echoes", c.echo(t, s.Address, fmt.Sprintf("c%dq%d", i, qos), qos), numbers(echoes))
							worked = append(worked, fmt.Sprint(qos))
							passed.Add(1)
						})
					}
					columns[column] = append(columns[column], "QoS "+strings.Join(worked, ", "))
				}
			})
		})
	}
	running.Wait()
	if int(passed.Load()) < len(clients)*(3*len(brokers)-1) {
		return // some failed, were skipped or were not chosen
	}

	rows := []string{"| Client |", "|---|", "| *Upstream settings* |"}
	for _, c := range clients {
		rows = append(rows, "| "+c.name+" |")
	}
	for column, b := range brokers {
		rows[0] += " " + b.name + " |"
		rows[1] += "---|"
		rows[2] += strings.Replace(" `"+b.settings+"` |", "``", "none", 1)
		for i, cell := range columns[column] {
			rows[3+i] += " " + cell + " |"
		}
	}
	const page = "../docs/compatibility.md"
	text, err := os.ReadFile(page)
	Check(t, err)
	fresh := regexp.MustCompile(`(?m)^\| Client \|.*\n(\|.*\n)*`).ReplaceAllLiteralString(string(text), strings.Join(rows, "\n")+"\n")
	if *update {
		Check(t, os.WriteFile(page, []byte(fresh), 0o644))
	} else if fresh != string(text) || !strings.Contains(fresh, rows[0]) {
		t.Errorf("%s is out of date: run this test with -update", page)
	}
}
