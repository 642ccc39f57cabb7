package test

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/paho"
	paho3 "github.com/eclipse/paho.mqtt.golang"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// Some libraries keep only 20 messages in flight, so the messages are large enough for 20 to overfill the default buffer.
const (
	heldKeepAlive = 10 // seconds
	heldMessages  = 80
	heldSize      = 48 << 10
)

func heldPayload(n int) string { return fmt.Sprintf("%-*d", heldSize, n) }

// A backlogSender connects with a will on will/NAME, and queues its messages for data/NAME at QoS 1.
// The function that it returns waits for their acks, and disconnects.
type backlogSender func(t *testing.T, address, name string) (finish func())

func sendBacklogWithPaho3(t *testing.T, address, name string) func() {
	c := connect3(t, "tcp://"+address, login{id: name}, func(o *paho3.ClientOptions) {
		o.SetKeepAlive(heldKeepAlive*time.Second).SetWill("will/"+name, "gone", 1, false)
		o.SetWriteTimeout(5 * Patience) // Publish otherwise gives up after 30 s behind a full socket
	})
	tokens := make(chan paho3.Token, heldMessages)
	go func() {
		defer close(tokens)
		for n := range heldMessages {
			tokens <- c.Publish("data/"+name, 1, false, heldPayload(n))
		}
	}()
	return func() {
		for token := range tokens {
			c.wait(token)
		}
		c.disconnect()
	}
}

func sendBacklogWithPaho5(t *testing.T, address, name string) func() {
	conn, err := net.Dial("tcp", address)
	Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	c := &client5{t: t, conn: conn, Client: paho.NewClient(paho.ClientConfig{Conn: conn, PacketTimeout: 5 * Patience})}
	hello := login{id: name, willTopic: "will/" + name}.hello()
	hello.KeepAlive = heldKeepAlive
	_, err = c.Connect(t.Context(), hello)
	Check(t, err)
	done := make(chan error, 1)
	go func() { done <- publishBacklog(t.Context(), c.Client, "data/"+name) }()
	return func() {
		Check(t, await(t, "paho.golang", done))
		c.disconnect()
	}
}

// publishBacklog waits only for the last message's ack, which comes after the others.
func publishBacklog(ctx context.Context, c *paho.Client, topic string) error {
	for n := range heldMessages {
		options := paho.PublishOptions{Method: paho.PublishMethod_AsyncSend}
		if n == heldMessages-1 {
			options.Method = paho.PublishMethod_Blocking
		}
		_, err := c.PublishWithOptions(ctx, &paho.Publish{Topic: topic, QoS: 1, Payload: []byte(heldPayload(n))}, options)
		if err != nil {
			return err
		}
	}
	return nil
}

func sendBacklogWithProgram(t *testing.T, cmd *exec.Cmd) func() {
	p := Start(t, "", cmd)
	return func() { same(t, "the exit status of "+cmd.Path, p.Wait(), 0) }
}

func backlogArguments(address, name string) []string {
	return []string{Port(address), name, strconv.Itoa(heldKeepAlive), strconv.Itoa(heldMessages), strconv.Itoa(heldSize)}
}

func sendBacklogWithPython(t *testing.T, address, name string) func() {
	args := append([]string{"testdata/paho_client.py", "flood"}, backlogArguments(address, name)...)
	return sendBacklogWithProgram(t, exec.Command(python(t), args...))
}

func sendBacklogWithJS(t *testing.T, address, name string) func() {
	args := append([]string{"testdata/node/backlog.js"}, backlogArguments(address, name)...)
	return sendBacklogWithProgram(t, exec.Command(node(t), args...))
}

func sendBacklogWithTools(t *testing.T, address, name string) func() {
	var lines strings.Builder
	for n := range heldMessages {
		fmt.Fprintln(&lines, heldPayload(n))
	}
	input, err := os.Open(WriteFile(t, "lines", "%s", lines.String()))
	Check(t, err)
	defer input.Close()
	cmd := exec.Command(Program(t, "mosquitto_pub"), "-h", "127.0.0.1", "-p", Port(address), "-i", name, "-k", strconv.Itoa(heldKeepAlive),
		"--will-topic", "will/"+name, "--will-payload", "gone", "-t", "data/"+name, "-q", "1", "-l")
	cmd.Stdin = input
	return sendBacklogWithProgram(t, cmd)
}

func TestRealClientsStayConnectedThroughABacklogOfThreeKeepAlivePeriods(t *testing.T) {
	t.Parallel()
	senders := map[string]backlogSender{
		"paho3":  sendBacklogWithPaho3,
		"paho5":  sendBacklogWithPaho5,
		"python": sendBacklogWithPython,
		"mqttjs": sendBacklogWithJS,
		"tools":  sendBacklogWithTools,
	}
	broker := mosquitto(t)
	watcher := Dial(t, broker, Hello(codec.V311, "watcher"))
	watcher.Subscribe("#", 0)
	watcher.Expect(t, codec.SUBACK)

	// The rate is so low that no buffer empties, and a ping stays unread, until the reload lifts it.
	s := start(t, Config{Brokers: []string{broker}, Policy: "to_broker {\n messages_per_second = 0.02\n burst = 1\n}"})
	var finishes []func()
	for name, send := range senders {
		finishes = append(finishes, send(t, s.Address, name))
	}
	everyone := float64(len(senders))
	s.AwaitMetric(everyone, "sluice_paused_connections", "to_broker")
	time.Sleep(3 * heldKeepAlive * time.Second) // the libraries' own clocks are under test
	same(t, "clients that are still not being read", s.Metric("sluice_paused_connections", "to_broker"), everyone)

	s.Reload(before(broker))
	for _, finish := range finishes {
		finish()
	}
	s.AwaitMetric(0, "sluice_connections")
	same(t, "connections", s.Metric("sluice_connections_accepted_total"), everyone)
	s.AwaitMetric(everyone, "sluice_closes_total", "client_disconnected")

	// The watcher's own message comes back after everything else.
	watcher.Publish(codec.Publish{Topic: []byte("end")})
	got := map[string][]string{}
	for {
		m, _ := watcher.Answer(watcher.Expect(t, codec.PUBLISH))
		topic := string(m.Topic)
		if topic == "end" {
			break
		}
		got[topic] = append(got[topic], string(bytes.TrimSpace(m.Payload)))
	}
	for name := range senders {
		same(t, "the messages of "+name, got["data/"+name], numbers(heldMessages))
		same(t, "the wills of "+name, len(got["will/"+name]), 0)
	}
}
