package test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/paho"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// app is an application that uses one feature, and writes down what it sees.
type app struct {
	t       *testing.T
	address string
	name    string // its topics and identifiers start with this
	seen    []string
}

func (a *app) see(values ...any) { a.seen = append(a.seen, strings.TrimSpace(fmt.Sprintln(values...))) }

func (a *app) connect(l login, adjust ...func(*paho.Connect)) *client5 {
	l.id = a.name + l.id
	hello := l.hello()
	for _, f := range adjust {
		f(hello)
	}
	return connect5(a.t, a.address, hello)
}

func (a *app) listener(o paho.SubscribeOptions, id *int, adjust ...func(*paho.Connect)) *client5 {
	c := a.connect(login{id: "reader"}, adjust...)
	o.Topic, o.QoS = a.name+"/#", 1
	c.follow(o, id)
	return c
}

func (a *app) message(payload string) *paho.Publish {
	return &paho.Publish{Topic: a.name + "/t", QoS: 1, Payload: []byte(payload), Properties: &paho.PublishProperties{}}
}

func (a *app) say(messages ...*paho.Publish) {
	writer := a.connect(login{id: fmt.Sprintf("writer%dx%x", len(a.seen), messages[0].Payload[0])})
	for _, m := range messages {
		writer.send(m)
	}
}

// untilEnd notes what a client gets before a last message, so that an absence is seen without waiting.
func (a *app) untilEnd(c *client5) {
	a.say(a.message("."))
	for p := c.receive(); string(p.Payload) != "."; p = c.receive() {
		props := p.Properties
		a.see(string(p.Payload), "retain", p.Retain, "id", shown(props.SubscriptionIdentifier), "format", shown(props.PayloadFormat),
			props.ContentType, props.ResponseTopic, props.CorrelationData, props.User, "expires", props.MessageExpiry != nil)
	}
	a.see("end")
}

func shown[V any](p *V) any {
	if p == nil {
		return "none"
	}
	return *p
}

func expiry(seconds uint32) func(*paho.Connect) {
	return func(c *paho.Connect) { c.Properties.SessionExpiryInterval = &seconds }
}

func delay(seconds uint32) func(*paho.Connect) {
	return func(c *paho.Connect) { c.WillProperties.WillDelayInterval = &seconds }
}

var features = []struct {
	name    string
	notNATS bool
	use     func(a *app)
	// differs is what the application sees through sluice, where docs/mqtt5.md says that it is not the same.
	differs string
}{
	{name: "properties", use: func(a *app) {
		reader, m := a.listener(paho.SubscribeOptions{}, nil), a.message("request")
		m.Properties = &paho.PublishProperties{
			PayloadFormat: new(byte(1)), ContentType: "text/plain", ResponseTopic: "reply/to", CorrelationData: []byte{0, 1, 255},
			User: paho.UserProperties{{Key: "k", Value: "1"}, {Key: "ключ", Value: ""}, {Key: "k", Value: "2"}},
		}
		a.say(m, a.message("\xf5SLU\x01\x00\x00\x00\x00\x00lookalike"))
		a.untilEnd(reader)
	}},
	{name: "messageExpiry", use: func(a *app) {
		a.listener(paho.SubscribeOptions{}, nil, expiry(600)).disconnect()
		brief, lasting := a.message("brief"), a.message("lasting")
		brief.Properties.MessageExpiry, lasting.Properties.MessageExpiry = new(uint32(1)), new(uint32(1000))
		a.say(brief, lasting)
		time.Sleep(2500 * time.Millisecond)
		reader := a.connect(login{id: "reader", persistent: true})
		p := reader.receive()
		a.see(string(p.Payload), "counted down", *p.Properties.MessageExpiry <= 998 && *p.Properties.MessageExpiry > 900)
	}},
	{name: "noLocal", use: func(a *app) {
		reader := a.listener(paho.SubscribeOptions{NoLocal: true}, nil)
		reader.send(a.message("own"))
		a.say(a.message("another's"))
		a.untilEnd(reader)
	}},
	{name: "retainAsPublished", use: func(a *app) {
		reader, m := a.listener(paho.SubscribeOptions{RetainAsPublished: true}, nil), a.message("kept")
		m.Retain = true
		a.say(m, a.message("passing"))
		a.untilEnd(reader)
	}},
	{name: "retainHandling", use: func(a *app) {
		witness, m := a.listener(paho.SubscribeOptions{}, nil), a.message("kept")
		m.Retain = true
		a.say(m)
		a.untilEnd(witness)
		for handling := range byte(3) {
			reader := a.connect(login{id: fmt.Sprint(handling)})
			for range 2 {
				reader.follow(paho.SubscribeOptions{Topic: m.Topic, QoS: 1, RetainHandling: handling}, nil)
				a.untilEnd(reader)
			}
		}
	}},
	{name: "subscriptionIdentifiers", use: func(a *app) {
		reader := a.listener(paho.SubscribeOptions{}, new(268435455), expiry(600))
		a.see("available", reader.welcome.Properties.SubIDAvailable)
		reader.disconnect()
		a.say(a.message("while away"))
		a.untilEnd(a.connect(login{id: "reader", persistent: true}))
	}},
	{name: "sharedSubscriptions", notNATS: true, use: func(a *app) {
		one, other := a.connect(login{id: "1"}), a.connect(login{id: "2"})
		one.follow(paho.SubscribeOptions{Topic: "$share/g/" + a.name + "/t", QoS: 1}, new(7))
		other.subscribe("$share/g/"+a.name+"/t", 1)
		a.say(a.message("a"), a.message("b"))
		p := one.receive()
		a.see(one.welcome.Properties.SharedSubAvailable, string(p.Payload), shown(p.Properties.SubscriptionIdentifier), other.next().payload)
	}},
	{name: "topicAliases", use: func(a *app) {
		reader, first, second := a.listener(paho.SubscribeOptions{}, nil), a.message("first"), a.message("second")
		first.Properties.TopicAlias, second.Properties.TopicAlias, second.Topic = new(uint16(3)), new(uint16(3)), ""
		a.say(first, second)
		a.see(reader.next(), reader.next())
	}},
	{name: "maximumPacketSize", use: func(a *app) {
		reader := a.listener(paho.SubscribeOptions{}, nil, func(c *paho.Connect) { c.Properties.MaximumPacketSize = new(uint32(200)) })
		a.say(a.message(strings.Repeat("x", 300)), a.message("small"))
		a.untilEnd(reader)
	}},
	{name: "assignedIdentifier", use: func(a *app) {
		a.see(connect5(a.t, a.address, login{}.hello()).welcome.Properties.AssignedClientID != "")
	}},
	{name: "cleanStart", use: func(a *app) {
		a.listener(paho.SubscribeOptions{}, nil, expiry(600)).disconnect()
		for _, clean := range []bool{false, true, false} {
			c := a.connect(login{id: "reader", persistent: !clean}, expiry(600))
			a.see("present", c.welcome.SessionPresent)
			c.disconnect()
		}
	}},
	{name: "sessionExpiry", use: func(a *app) {
		for id, seconds := range map[string]uint32{"none": 0, "brief": 1, "long": 600} {
			a.connect(login{id: id, persistent: true}, expiry(seconds)).disconnect()
		}
		a.connect(login{id: "cut", persistent: true}).leave(&paho.Disconnect{Properties: &paho.DisconnectProperties{SessionExpiryInterval: new(uint32(0))}})
		time.Sleep(3500 * time.Millisecond)
		for _, id := range []string{"none", "brief", "long", "cut"} {
			a.see(id, a.connect(login{id: id, persistent: true}).welcome.SessionPresent)
		}
	}},
	{name: "willWithProperties", use: func(a *app) {
		reader := a.listener(paho.SubscribeOptions{}, nil)
		hello := Hello(codec.V5, a.name) // Paho leaves these properties out of a will
		hello.Will = &codec.Will{Topic: []byte(a.name + "/will"), Payload: []byte("gone"), QoS: 1,
			Properties: codec.Properties(nil).WithData(codec.ContentType, []byte("last/words")).WithNumber(codec.MessageExpiry, 60)}
		Check(a.t, Dial(a.t, a.address, hello).Close())
		p := reader.receive()
		a.see(string(p.Payload), p.Properties.ContentType, p.Properties.MessageExpiry != nil)
	}},
	{name: "willDelay", use: func(a *app) {
		reader, will := a.listener(paho.SubscribeOptions{}, nil), a.name+"/will"
		a.connect(login{id: "back", persistent: true, willTopic: will}, delay(600)).leave(&paho.Disconnect{ReasonCode: 0x04})
		a.connect(login{id: "back", persistent: true})
		gone, left := a.connect(login{id: "gone", persistent: true, willTopic: will}, delay(2)), time.Now()
		gone.vanish()
		a.see(reader.next().payload, "delayed", time.Since(left) > time.Second)
	}},
	{name: "unsubscribeCodes", differs: "[0 0]", use: func(a *app) {
		answer, err := a.listener(paho.SubscribeOptions{}, nil).Unsubscribe(a.t.Context(), &paho.Unsubscribe{Topics: []string{a.name + "/#", "never"}})
		Check(a.t, err)
		a.see(answer.Reasons)
	}},
	{name: "noMatchingSubscribers", differs: "0", use: func(a *app) {
		answer, err := a.connect(login{id: "x"}).Publish(a.t.Context(), a.message("unheard"))
		Check(a.t, err)
		a.see(answer.ReasonCode)
	}},
	{name: "enhancedAuthentication", use: func(a *app) {
		hello := login{id: a.name}.hello()
		hello.Properties.AuthMethod = "SCRAM-SHA-1"
		c, _ := attempt5(a.t, a.address, hello)
		a.see(c.welcome.ReasonCode)
	}},
}

func TestEachMQTT5FeatureLooksTheSameOnALegacyBroker(t *testing.T) {
	t.Parallel()
	const settings = "properties = \"envelope\"\nsessions = \"local\"\nshared_subscriptions = true"
	direct := mosquitto(t)
	through := map[string]string{"Mosquitto": start(t, legacy(mosquitto(t), settings)).Address, "NATS": start(t, legacy(nats(t), settings)).Address}
	for _, f := range features {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			run := func(address string) string {
				a := &app{t: t, address: address, name: f.name}
				f.use(a)
				return strings.Join(a.seen, "\n")
			}
			want := run(direct)
			if t.Log(want); f.differs != "" {
				if want == f.differs {
					t.Error("there is no difference to state")
				}
				want = f.differs
			}
			for broker, address := range through {
				if broker != "NATS" || !f.notNATS {
					same(t, broker, run(address), want)
				}
			}
		})
	}
}

func TestAnEnvelopedRetainedMessageOutlivesSluice(t *testing.T) {
	t.Parallel()
	s := start(t, legacy(mosquitto(t), `properties = "envelope"`))
	connect5(t, s.Address, login{id: "writer"}.hello()).send(&paho.Publish{
		Topic: "state", Payload: []byte("on"), QoS: 1, Retain: true, Properties: &paho.PublishProperties{ContentType: "text/plain"},
	})
	s.Kill()
	s.Restart()
	modern, old := connect5(t, s.Address, login{id: "modern"}.hello()), connect3(t, "tcp://"+s.Address, login{id: "old"}, nil)
	modern.subscribe("state", 1)
	old.subscribe("state", 1)
	p := modern.receive()
	same(t, "for MQTT 5", fmt.Sprint(string(p.Payload), p.Retain, p.Properties.ContentType), "ontruetext/plain")
	same(t, "for 3.1.1", old.next(), message{"state", "on", 1, true})
}

func TestAReconnectWithCleanStartCancelsADelayedWillToo(t *testing.T) {
	t.Parallel()
	broker := Mosquitto(t, "")
	s := start(t, legacy(broker.Address, ""))
	hello := login{id: "device", persistent: true, willTopic: "will"}.hello()
	delay(600)(hello)
	connect5(t, s.Address, hello).leave(&paho.Disconnect{ReasonCode: 0x04})
	connect5(t, s.Address, login{id: "device"}.hello())
	broker.AwaitLog("Client device disconnected.")
}

func TestNeitherARefusedNorAnotherClientDestroysASessionOrAWill(t *testing.T) {
	t.Parallel()
	passwords := WriteFile(t, "passwords", "owner:right\nother:other\n")
	output(t, Program(t, "mosquitto_passwd"), "-U", passwords)
	broker := Mosquitto(t, "password_file "+passwords)
	s := start(t, legacy(broker.Address, `sessions = "local"`))
	as := func(user, password string, l login) *paho.Connect {
		hello := l.hello()
		hello.UsernameFlag, hello.Username, hello.PasswordFlag, hello.Password = true, user, true, []byte(password)
		if expiry(600)(hello); l.willTopic != "" {
			delay(600)(hello)
		}
		return hello
	}
	intrude := func() {
		for _, persistent := range []bool{false, true} {
			c, _ := attempt5(t, s.Address, as("owner", "wrong", login{id: "device", persistent: persistent}))
			same(t, "refusal", c.welcome.ReasonCode, 0x87)
		}
	}
	watcher := connect5(t, s.Address, login{id: "watcher"}.hello())
	device := connect5(t, s.Address, as("owner", "right", login{id: "device", persistent: true, willTopic: "will"}))
	device.subscribe("orders", 1)

	intrude()
	connect5(t, s.Address, as("other", "other", login{id: "neighbour"}))
	watcher.publish(message{"orders", "live", 1, false})
	same(t, "the live session", device.next().payload, "live")

	device.leave(&paho.Disconnect{ReasonCode: 0x04})
	intrude()
	Becomes(t, "delayed wills", func() int { return strings.Count(s.Get("/v1/connections"), "will_delay") }, 1)

	// Somebody else whom the broker does accept takes the session over. The will is then the broker's to judge.
	usurper := connect5(t, s.Address, as("other", "other", login{id: "device", persistent: true}))
	same(t, "session present", usurper.welcome.SessionPresent, true)
	broker.AwaitLog("Client device already connected")
}
