//go:build unix

package test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// operator runs commands against one sluice, and has its token.
type operator struct {
	t *testing.T
	*Sluice
}

func startOperated(t *testing.T, c Config) operator {
	o := operator{t, start(t, c)}
	o.reload(c)
	return o
}

// reload applies a configuration, with a token added.
func (o operator) reload(c Config) {
	c.Admin = `token = "open sesame"`
	o.Reload(c)
}

// command uses the lean binary, as one with the race detector takes a second to exit.
func (o operator) command(line string) *exec.Cmd {
	return exec.Command(binary(o.t, lean), append(strings.Fields(line), "--config", o.Path)...)
}

func (o operator) run(line string) string {
	o.t.Helper()
	cmd := o.command(line)
	return output(o.t, cmd.Path, cmd.Args[1:]...)
}

// await runs a command until its output matches a pattern.
func (o operator) await(line, pattern string) {
	o.t.Helper()
	var out string
	defer func() { o.t.Logf("$ sluice %s\n%s", line, out) }()
	Eventually(o.t, fmt.Sprintf("%q in `sluice %s`", pattern, line), func() bool {
		out = o.run(line)
		return regexp.MustCompile(pattern).MatchString(out)
	})
}

func helloFrom(v codec.Version, clientID, username string) codec.Connect {
	hello := Hello(v, clientID)
	hello.HasUsername = true
	hello.Username = []byte(username)
	return hello
}

func expectRefusal(t *testing.T, address string, hello codec.Connect, code byte) {
	t.Helper()
	_, err := Connect(address, hello)
	if !errors.Is(err, Refusal(code)) {
		t.Fatalf("%s got %v, want CONNACK %#02x", hello.ClientID, err, code)
	}
}

func expectDisconnect(t *testing.T, p *Peer, code byte) {
	t.Helper()
	same(t, "the DISCONNECT's code", p.Expect(t, codec.DISCONNECT).Body[0], code)
}

func expectAlive(t *testing.T, p *Peer) {
	t.Helper()
	p.Queue(codec.Header{Type: codec.PINGREQ}.Append(nil))
	p.Expect(t, codec.PINGRESP)
}

// misbehave connects again and again until stop is called, and lets act use each connection.
func misbehave(t *testing.T, address string, hello codec.Connect, act func(*Peer)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for ctx.Err() == nil {
			p, err := Connect(address, hello)
			if err == nil {
				release := context.AfterFunc(ctx, func() { _ = p.Close() })
				act(p)
				release()
				_ = p.Close()
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// publishing sends a batch of messages ten times a second, until the connection ends.
func publishing(topic string, batch, size int) func(*Peer) {
	m := codec.Publish{Topic: []byte(topic), Payload: make([]byte, size)}
	return func(p *Peer) {
		var err error
		for err == nil {
			for range batch {
				p.Publish(m)
			}
			err = p.Flush()
			time.Sleep(100 * time.Millisecond)
		}
	}
}

// With -v this prints what docs/runbook.md shows.
func TestTheCommandsFindEachCulpritOfAnIncident(t *testing.T) {
	t.Parallel()
	broker := Mosquitto(t, "")
	o := startOperated(t, before(broker.Address))
	var quiet []*Peer
	for i := range 300 {
		p := Dial(t, o.Address, helloFrom(codec.V311, fmt.Sprintf("sensor-%03d", i), "sensors"))
		p.Publish(codec.Publish{Topic: fmt.Appendf(nil, "site/sensor-%03d/temperature", i), Payload: []byte("21.5")})
		Check(t, p.Flush())
		quiet = append(quiet, p)
	}
	misbehave(t, o.Address, helloFrom(codec.V311, "plc-4", "plant"), publishing("plant/line-2/vibration", 300, 40))
	stopCamera := misbehave(t, o.Address, helloFrom(codec.V5, "camera-1", "cameras"), publishing("gate/snapshot", 1, 200_000))
	stopLoop := misbehave(t, o.Address, helloFrom(codec.V311, "meter-19", "meters"), func(p *Peer) {
		// It waits for the close, or a late one could pass for a takeover.
		_ = p.Conn.(*net.TCPConn).CloseWrite()
		p.Receive(nil)
	})
	stay := func(p *Peer) { p.Receive(nil) }
	twin := helloFrom(codec.V311, "pump-7", "plant")
	stopTwins := []func(){misbehave(t, o.Address, twin, stay), misbehave(t, o.Address, twin, stay)}

	o.await("closes --client-id meter-19 --limit 2", `client_closed(?s:.*)meter-19 keeps reconnecting`)
	o.await("closes --client-id pump-7 --limit 3", `127.0.0.1:\d+ .* taken_over +by 127.0.0.1:\d+(?s:.*)pump-7 seems to be shared by two devices`)
	o.await("top --once --by topic --rank messages --limit 1", `plant/line-2/vibration  from plc-4(?s:.*)plant/#`)
	o.await("top --once --by client_id --rank bytes --limit 1", `camera-1`)
	o.await("top --once --by client_id --rank connects --limit 2", `(?s)meter-19.*pump-7|pump-7.*meter-19`)
	o.await("top --once --limit 2", `(?s)vibration.*CLIENT_ID.*plc-4.*camera-1.*meter-19.*USERNAME.*cameras`)
	o.await("ban --client-id plc-4 --for 1h", `Banned client_id=plc-4 until .* Kicked 1 connection\.`)
	o.await("closes --reason banned --limit 1", `plc-4 .* banned until`)
	for _, p := range quiet {
		expectAlive(t, p)
	}

	for _, stop := range append(stopTwins, stopCamera, stopLoop) {
		stop()
	}
	broker.Signal(syscall.SIGSTOP)
	quiet[0].Publish(codec.Publish{Topic: []byte("site/sensor-000/alarm"), QoS: 1, ID: 1})
	Check(t, quiet[0].Flush())
	awaitPage(t, o.Sluice, "/readyz", "stalled") // cheaper than to run a command so often
	o.await("status --limit 1", `stalled`)
}

func TestABarredClientNeverReachesTheBrokerNorDisturbsItsNamesake(t *testing.T) {
	t.Parallel()
	broker := Mosquitto(t, "")
	c := before(broker.Address)
	o := startOperated(t, c)
	honest := Dial(t, o.Address, helloFrom(codec.V5, "pump", "plant"))
	starred := Dial(t, o.Address, helloFrom(codec.V5, "pump*", "plant"))
	rogue := Dial(t, o.Address, helloFrom(codec.V5, "rogue", "intruder"))
	guest := Dial(t, o.Address, helloFrom(codec.V5, "guest", "visitor"))

	same(t, "kick", o.run("kick --client-id pump*"), "Kicked 1 connection.\n")
	expectDisconnect(t, starred, 0x98)
	o.run("ban --username intruder --source 127.0.0.0/8 --for 1h")
	expectDisconnect(t, rogue, 0x8A)
	c.Top = "policy \"closed\" {\nmatch { username = \"visitor\" }\ndeny = true\n}"
	o.reload(c)
	expectDisconnect(t, guest, 0x8A)
	for _, username := range []string{"intruder", "visitor"} {
		expectRefusal(t, o.Address, helloFrom(codec.V5, "pump", username), 0x8A)
		expectRefusal(t, o.Address, helloFrom(codec.V31, "unseen", username), 5)
	}
	expectAlive(t, honest)
	o.await("closes --client-id unseen", `visitor .* banned +policy "closed" has deny = true\n.*intruder .* banned until`)
	o.await("bans", `username=intruder and source=127.0.0.0/8\n1 ban in force`)

	o.run("unban --username intruder --source 127.0.0.1/8")
	Dial(t, o.Address, helloFrom(codec.V5, "forgiven", "intruder"))
	broker.AwaitLog("forgiven")
	if strings.Contains(broker.Log(), "unseen") {
		t.Error("the broker was dialled for a barred client")
	}
	o.AwaitLog(`kick: target="client_id=pump*"`, " ban: target=", "unban: target=")
}

func TestFlappingCountsOnlyWhatTheBrokerAccepts(t *testing.T) {
	t.Parallel()
	c := before(Mosquitto(t, "").Address)
	c.Policy = "flapping {\nconnects = 3\nper = \"1h\"\npause = \"1h\"\n}"
	o := operator{t, start(t, c)}
	forged := Hello(codec.V5, "pump")
	forged.Properties = forged.Properties.WithData(codec.AuthenticationMethod, []byte("unknown"))
	for range 4 {
		expectRefusal(t, o.Address, forged, 0x8C)
		Dial(t, o.Address, Hello(codec.V311, ""))
	}
	var last *Peer
	for range 3 {
		last = Dial(t, o.Address, Hello(codec.V5, "pump"))
	}
	expectRefusal(t, o.Address, Hello(codec.V5, "pump"), 0x9F)
	expectRefusal(t, o.Address, Hello(codec.V311, "pump"), 3)
	expectAlive(t, last)
	o.await("closes", `(?s)flapping.*broker_refused.*pump .* It is refused until`)

	c.Policy += "\nmode = \"observe\""
	o.Reload(c)
	Dial(t, o.Address, Hello(codec.V5, "pump"))
}

func TestABanAndItsEndReachEveryReplica(t *testing.T) {
	t.Parallel()
	c := before(Mosquitto(t, "").Address)
	c.Top = fmt.Sprintf("cluster { redis = \"redis://%s\" }", Redis(t).Address)
	first := startOperated(t, c)
	second := startOperated(t, c)
	rogue := Dial(t, second.Address, Hello(codec.V5, "rogue-1"))
	first.run("ban --client-id rogue-* --glob --for 1h")
	expectDisconnect(t, rogue, 0x8A)
	late := operator{t, start(t, c)}
	late.await("bans", `client_id like rogue-\*`)
	expectRefusal(t, late.Address, Hello(codec.V5, "rogue-2"), 0x8A)
	second.run("unban --client-id rogue-* --glob")
	for _, o := range []operator{first, late} {
		o.await("bans", "^0 bans")
		Dial(t, o.Address, Hello(codec.V5, "rogue-3"))
	}
}

func TestATraceFollowsPresentAndLaterClientsWithoutTheirSecrets(t *testing.T) {
	t.Parallel()
	o := operator{t, start(t, before(Mosquitto(t, "").Address))}
	present := Dial(t, o.Address, Hello(codec.V311, "pump-1"))
	other := Dial(t, o.Address, Hello(codec.V311, "valve"))
	trace := Start(t, "", o.command("trace --client-id pump-*"))
	trace.AwaitLog("tracing")
	expectAlive(t, other)
	expectAlive(t, present)
	hello := helloFrom(codec.V5, "pump-2", "plant")
	hello.HasPassword = true
	hello.Password = []byte("secret")
	later := Dial(t, o.Address, hello)
	later.Publish(codec.Publish{Topic: []byte("plant/\u202eflow"), QoS: 1, ID: 9, Payload: []byte("secret")})
	later.Expect(t, codec.PUBACK)
	Check(t, later.Close())
	trace.AwaitLog("to_client sent     PINGRESP", "to_broker received CONNECT", `topic=plant/\u202eflow`, "PUBACK id=9", "closed: client_closed")
	t.Log(trace.Log())
	if log := trace.Log(); strings.Contains(log, "secret") || strings.Contains(log, "valve") {
		t.Error("the trace shows too much")
	}
	Check(t, present.Close())
	Check(t, other.Close())
	same(t, "sluice's exit status", o.Stop(), 0)
	same(t, "the trace's exit status", trace.Wait(), 1)
}

func TestTheAdminFlagOpensAPortThatRemembersWhoNeverSpokeMQTT(t *testing.T) {
	t.Parallel()
	listen := FreeAddress()
	admin := FreeAddress()
	cmd := exec.Command(binary(t, checked), "run", "--upstream", Mosquitto(t, "").Address, "--listen", listen, "--admin", Port(admin))
	cmd.Env = append(os.Environ(), "SLUICE_ADMIN_TOKEN=")
	Start(t, listen, cmd)
	conn, err := net.Dial("tcp", listen)
	Check(t, err)
	defer conn.Close()
	_, err = conn.Write([]byte("GET / HTTP/1.0\r\n\r\n"))
	Check(t, err)
	Eventually(t, "the close", func() bool {
		return strings.Contains(output(t, binary(t, lean), "closes", "--json", "--admin", admin), `"reason": "not_mqtt"`)
	})
}

func TestAFailedHandshakeIsRemembered(t *testing.T) {
	t.Parallel()
	c := before(FreeAddress())
	c.Listener = "websocket {}"
	o := operator{t, start(t, c)}
	_, err := Connect(o.Address, Hello(codec.V311, "plain\r\n\r\n"))
	if err == nil {
		t.Fatal("a WebSocket listener took plain MQTT")
	}
	o.await("closes", `127.0.0.1:\d+ .* handshake_failed`)
}
