package test

import (
	"net"
	"testing"

	"github.com/eclipse/paho.golang/paho"
	paho3 "github.com/eclipse/paho.mqtt.golang"

	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

type message struct {
	topic, payload string
	qos            byte
	retain         bool
}

// client is what the two Paho libraries have in common.
type client interface {
	publish(m message)
	subscribe(filter string, qos byte)
	next() message
	disconnect()
	vanish()
}

type login struct {
	id         string
	persistent bool
	willTopic  string
}

var libraries = []struct {
	name    string
	connect func(t *testing.T, address string, l login) client
}{
	{"paho.mqtt.golang", func(t *testing.T, address string, l login) client { return connect3(t, "tcp://"+address, l, nil) }},
	{"paho.golang", func(t *testing.T, address string, l login) client { return connect5(t, address, l.hello()) }},
}

type client3 struct {
	paho3.Client
	t     *testing.T
	link  *Link
	inbox chan message
}

func connect3(t *testing.T, url string, l login, adjust func(*paho3.ClientOptions)) *client3 {
	t.Helper()
	c := &client3{t: t, inbox: make(chan message, 10000)}
	o := paho3.NewClientOptions().AddBroker(url).SetClientID(l.id).SetCleanSession(!l.persistent).
		SetProtocolVersion(4).SetAutoReconnect(false).SetDefaultPublishHandler(func(_ paho3.Client, m paho3.Message) {
		c.inbox <- message{m.Topic(), string(m.Payload()), m.Qos(), m.Retained()}
	})
	if l.willTopic != "" {
		c.link = NewLink(t, o.Servers[0].Host)
		o.Servers[0].Host = c.link.Address
		o.SetWill(l.willTopic, l.id, 1, false)
	}
	if adjust != nil {
		adjust(o)
	}
	c.Client = paho3.NewClient(o)
	c.wait(c.Connect())
	t.Cleanup(c.disconnect)
	return c
}

func (c *client3) wait(token paho3.Token) {
	c.t.Helper()
	await(c.t, "Paho", token.Done())
	Check(c.t, token.Error())
}

func (c *client3) publish(m message)                 { c.wait(c.Publish(m.topic, m.qos, m.retain, m.payload)) }
func (c *client3) subscribe(filter string, qos byte) { c.wait(c.Subscribe(filter, qos, nil)) }
func (c *client3) next() message                     { return await(c.t, "a message", c.inbox) }
func (c *client3) disconnect()                       { c.Disconnect(5000) }
func (c *client3) vanish()                           { c.link.Cut() }

type client5 struct {
	*paho.Client
	t       *testing.T
	conn    net.Conn
	welcome *paho.Connack
	inbox   chan *paho.Publish
}

func (l login) hello() *paho.Connect {
	hello := &paho.Connect{ClientID: l.id, CleanStart: !l.persistent, KeepAlive: 600, Properties: &paho.ConnectProperties{RequestProblemInfo: true}}
	if l.persistent {
		hello.Properties.SessionExpiryInterval = new(uint32(3600))
	}
	if l.willTopic != "" {
		hello.WillMessage, hello.WillProperties = &paho.WillMessage{Topic: l.willTopic, Payload: []byte(l.id), QoS: 1}, &paho.WillProperties{}
	}
	return hello
}

func attempt5(t *testing.T, address string, hello *paho.Connect) (c *client5, err error) {
	t.Helper()
	c = &client5{t: t, inbox: make(chan *paho.Publish, 10000)}
	c.conn, err = net.Dial("tcp", address)
	Check(t, err)
	t.Cleanup(c.vanish)
	c.Client = paho.NewClient(paho.ClientConfig{Conn: c.conn, PacketTimeout: Patience, OnPublishReceived: []func(paho.PublishReceived) (bool, error){
		func(r paho.PublishReceived) (bool, error) {
			c.inbox <- r.Packet
			return true, nil
		},
	}})
	c.welcome, err = c.Connect(t.Context(), hello)
	return c, err
}

func connect5(t *testing.T, address string, hello *paho.Connect) *client5 {
	t.Helper()
	c, err := attempt5(t, address, hello)
	Check(t, err)
	return c
}

func (c *client5) send(p *paho.Publish) {
	c.t.Helper()
	_, err := c.Publish(c.t.Context(), p)
	Check(c.t, err)
}

func (c *client5) publish(m message) {
	c.send(&paho.Publish{Topic: m.topic, Payload: []byte(m.payload), QoS: m.qos, Retain: m.retain})
}

func (c *client5) follow(o paho.SubscribeOptions, id *int) {
	c.t.Helper()
	_, err := c.Subscribe(c.t.Context(), &paho.Subscribe{Subscriptions: []paho.SubscribeOptions{o}, Properties: &paho.SubscribeProperties{SubscriptionIdentifier: id}})
	Check(c.t, err)
}

func (c *client5) subscribe(filter string, qos byte) {
	c.follow(paho.SubscribeOptions{Topic: filter, QoS: qos}, nil)
}

func (c *client5) receive() *paho.Publish {
	c.t.Helper()
	return await(c.t, "a message", c.inbox)
}

func (c *client5) next() message {
	p := c.receive()
	return message{p.Topic, string(p.Payload), p.QoS, p.Retain}
}

// leave sends a DISCONNECT and waits for the close, after which the server is done with the client.
func (c *client5) leave(bye *paho.Disconnect) {
	c.t.Helper()
	_, err := bye.Packet().WriteTo(c.conn)
	Check(c.t, err)
	await(c.t, "the close", c.Done())
}

func (c *client5) disconnect() { c.leave(&paho.Disconnect{}) }
func (c *client5) vanish()     { _ = c.conn.Close() }
