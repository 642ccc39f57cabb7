package test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	paho3 "github.com/eclipse/paho.mqtt.golang"
	"github.com/gorilla/websocket"
	"github.com/pires/go-proxyproto"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestRealClientsWorkOverEveryTransport(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	server, device := ca.Issue(t, "127.0.0.1", time.Hour), ca.Issue(t, "pump-7", time.Hour)
	mutual := server.Block(fmt.Sprintf("client_ca_file = %q", ca.File))
	for name, c := range map[string]struct{ listener, url string }{
		"TLS":                     {server.Block(""), "mqtts://%s"},
		"mutual TLS":              {mutual, "mqtts://%s"},
		"WebSocket":               {"websocket {}", "ws://%s/mqtt"},
		"secure WebSocket":        {server.Block("") + `websocket { path = "/other" }`, "wss://%s/other"},
		"mutual secure WebSocket": {mutual + "websocket {}", "wss://%s/mqtt"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, Config{Brokers: []string{mosquitto(t)}, Listener: c.listener, Top: "policy \"pumps\" {\nmatch { cert = [\"pump-*\"] }\n}"})
			url := fmt.Sprintf(c.url, s.Address)
			client := connect3(t, url, login{id: "go"}, func(o *paho3.ClientOptions) { o.SetTLSConfig(ca.Trust(t, device)) })
			same(t, "Paho's echoes", relay(client, client, "paho", 2), numbers(echoes))
			large := strings.Repeat("0123456789", 100_000)
			client.publish(message{"paho", large, 1, false})
			same(t, "a large message is whole", client.next().payload == large, true)
			same(t, "chosen by certificate", s.Metric("sluice_connections", "pumps") == 1, strings.Contains(name, "mutual"))
			var files []string
			if !strings.HasPrefix(url, "ws:") { // given a certificate, MQTT.js uses TLS whatever the URL says
				files = []string{ca.File, device.File, device.KeyFile}
			}
			for _, level := range []int{4, 5} {
				same(t, "MQTT.js's echoes", mqttJS(t, url, level, "js", 1, files...), numbers(echoes))
			}
		})
	}
}

func TestWebSocketFramesNeedNotAlignWithPackets(t *testing.T) {
	t.Parallel()
	s := start(t, Config{Brokers: []string{Sink(t, nil)}, Listener: `websocket { origins = ["https://*.example.com"] }`})
	dial := func(path, origin string) (*websocket.Conn, int) {
		ws, response, _ := (&websocket.Dialer{Subprotocols: []string{"mqtt"}}).Dial("ws://"+s.Address+path, http.Header{"Origin": {origin}})
		return ws, response.StatusCode
	}
	_, status := dial("/mqtt", "https://example.org")
	same(t, "from another origin", status, http.StatusForbidden)
	_, status = dial("/else", "https://app.example.com")
	same(t, "on another path", status, http.StatusNotFound)

	ws, _ := dial("/mqtt", "https://app.example.com")
	defer ws.Close()
	stream := new(Hello(codec.V311, "web")).Append(nil)
	for id := range uint16(3) {
		stream = (&codec.Publish{Topic: []byte("t"), QoS: 1, ID: id + 1}).Append(stream, codec.V311)
	}
	for frame := range slices.Chunk(stream, 11) {
		Check(t, ws.WriteMessage(websocket.BinaryMessage, frame))
		Check(t, ws.WriteMessage(websocket.BinaryMessage, nil))
	}
	var got []byte
	for Check(t, ws.SetReadDeadline(time.Now().Add(Patience))); len(got) < 16; {
		_, frame, err := ws.ReadMessage()
		Check(t, err)
		got = append(got, frame...)
	}
	same(t, "answers", fmt.Sprintf("%x", got), "20020000400200014002000240020003")
}

func TestHAProxysHeaderSelectsThePolicyAndReachesTheBroker(t *testing.T) {
	t.Parallel()
	sources := make(chan string, 2)
	broker := Serve(t, func(_ context.Context, conn net.Conn) {
		in := bufio.NewReader(conn)
		if header, err := proxyproto.Read(in); err == nil {
			sources <- header.SourceAddr.String()
			_, _ = conn.Write(new(codec.Connack).Append(nil, codec.V311))
			_, _ = in.WriteTo(new(strings.Builder))
		}
	})
	s := start(t, Config{
		Brokers: []string{broker}, Upstream: "send_proxy_protocol = true", Listener: `proxy_protocol { trusted = ["127.0.0.1"] }`,
		Top: "policy \"plant\" {\nmatch { source = [\"127.0.0.9\"] }\n}",
	})
	from := func(ip, address string) net.Conn {
		conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}).Dial("tcp", address)
		if err != nil {
			Missing(t, "a loopback network of more than one address")
		}
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	for i, option := range []string{"send-proxy", "send-proxy-v2"} {
		conn := from("127.0.0.9", HAProxy(t, s.Address, "", option).Address)
		_, err := Greet(conn, Hello(codec.V311, option))
		Check(t, err)
		same(t, "the source that the broker is told", await(t, "a header", sources), conn.LocalAddr().String())
		s.AwaitMetric(float64(i+1), "sluice_connections", "plant")
	}

	forger := from("127.0.0.2", s.Address)
	_, err := fmt.Fprint(forger, "PROXY TCP4 127.0.0.9 127.0.0.1 1 2\r\n")
	Check(t, err)
	if _, err := Greet(forger, Hello(codec.V311, "forger")); err == nil {
		t.Error("a header from an untrusted peer was taken")
	}
	s.AwaitLog("handshake_failed", "not trusted", "source=127.0.0.2:")
}

func TestBadCertificatesAreRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	secured, brokers := FreeAddress(), ca.Issue(t, "broker.example", time.Hour)
	Mosquitto(t, fmt.Sprintf("listener %s 127.0.0.1\ncafile %s\ncertfile %s\nkeyfile %s\nrequire_certificate true", Port(secured), ca.File, brokers.File, brokers.KeyFile))
	own := ca.Issue(t, "127.0.0.1", time.Hour)
	c := Config{
		Brokers: []string{secured}, Listener: own.Block(fmt.Sprintf("client_ca_file = %q", ca.File)),
		Upstream: own.Block(fmt.Sprintf("ca_file = %q\nserver_name = \"other.example\"", ca.File)),
	}
	s := start(t, c)
	try := func(life time.Duration) (*Peer, error) {
		conn, err := tls.Dial("tcp", s.Address, ca.Trust(t, ca.Issue(t, "device", life)))
		Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return Greet(conn, Hello(codec.V5, "device"))
	}
	if _, err := try(-time.Hour); err == nil {
		t.Error("an expired certificate was taken")
	}
	s.AwaitLog("certificate has expired")
	_, err := try(time.Hour)
	same(t, "with a broker of the wrong name", err, error(Refusal(0x88)))
	s.AwaitLog("valid for broker.example, not other.example")

	c.Upstream = strings.Replace(c.Upstream, "other", "broker", 1)
	s.Reload(c)
	p, err := try(time.Hour)
	Check(t, err)
	p.Publish(codec.Publish{Topic: []byte("t"), QoS: 1, ID: 1})
	p.Expect(t, codec.PUBACK)
}
