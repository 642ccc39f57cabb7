package codec_test

import (
	"bytes"
	"reflect"
	"testing"

	paho5 "github.com/eclipse/paho.golang/packets"
	paho3 "github.com/eclipse/paho.mqtt.golang/packets"
	"pgregory.net/rapid"

	"github.com/mqtt-sluice/sluice/codec"
)

// decode returns a packet's fields, and a function that encodes them again.
func decode(v codec.Version, raw []byte) (fields any, encode func() []byte, err error) {
	h, err := codec.ReadHeader(raw)
	if err != nil || h.Size() != len(raw) {
		return nil, nil, codec.ErrShort
	}
	if err := h.Check(v); err != nil {
		return nil, nil, err
	}
	type appender interface {
		Append([]byte, codec.Version) []byte
	}
	var p appender
	switch body := raw[h.Len:]; h.Type {
	case codec.PINGREQ, codec.PINGRESP:
		return h.Type, func() []byte { return h.Append(nil) }, nil
	case codec.CONNECT:
		c := new(codec.Connect)
		return c, func() []byte { return c.Append(nil) }, c.Decode(body)
	case codec.CONNACK:
		c := new(codec.Connack)
		p, err = c, c.Decode(v, body)
	default:
		d := map[codec.Type]interface {
			appender
			Decode(codec.Version, codec.Header, []byte) error
		}{
			codec.PUBLISH: new(codec.Publish), codec.SUBSCRIBE: new(codec.Subscribe), codec.UNSUBSCRIBE: new(codec.Subscribe),
			codec.SUBACK: new(codec.Suback), codec.UNSUBACK: new(codec.Suback), codec.DISCONNECT: new(codec.Notice), codec.AUTH: new(codec.Notice),
		}[h.Type]
		if d == nil {
			d = new(codec.Ack)
		}
		p, err = d, d.Decode(v, h, body)
	}
	return p, func() []byte { return p.Append(nil, v) }, err
}

type drawer struct{ *rapid.T }

func (d drawer) text() string        { return rapid.StringMatching(`[a-zé/]{1,200}`).Draw(d.T, "text") }
func (d drawer) data() []byte        { return rapid.SliceOfN(rapid.Byte(), 1, 300).Draw(d.T, "data") }
func (d drawer) id() uint16          { return rapid.Uint16Min(1).Draw(d.T, "id") }
func (d drawer) large() *uint32      { return new(rapid.Uint32Min(1).Draw(d.T, "number")) }
func (d drawer) upTo(most byte) byte { return rapid.ByteMax(most).Draw(d.T, "small") }
func (d drawer) flag() bool          { return rapid.Bool().Draw(d.T, "flag") }
func (d drawer) users() []paho5.User {
	return []paho5.User{{Key: d.text(), Value: d.text()}, {Key: d.text()}}
}
func (d drawer) answer() *paho5.Properties {
	return &paho5.Properties{ReasonString: d.text(), User: d.users()}
}

func (d drawer) mqtt5() []paho5.Packet {
	bit := func() *byte { return new(d.upTo(1)) }
	return []paho5.Packet{
		&paho5.Connect{
			ProtocolName: "MQTT", ProtocolVersion: 5, ClientID: d.text(), KeepAlive: d.id(), CleanStart: d.flag(),
			UsernameFlag: true, Username: d.text(), PasswordFlag: true, Password: d.data(),
			WillFlag: true, WillQOS: d.upTo(2), WillRetain: d.flag(), WillTopic: d.text(), WillMessage: d.data(),
			WillProperties: &paho5.Properties{WillDelayInterval: d.large(), User: d.users()},
			Properties: &paho5.Properties{
				SessionExpiryInterval: d.large(), AuthMethod: d.text(), AuthData: d.data(), RequestProblemInfo: bit(), RequestResponseInfo: bit(),
				ReceiveMaximum: new(d.id()), TopicAliasMaximum: new(d.id()), MaximumPacketSize: d.large(),
			},
		},
		&paho5.Connack{SessionPresent: d.flag(), ReasonCode: d.upTo(255), Properties: &paho5.Properties{
			AssignedClientID: d.text(), ServerKeepAlive: new(d.id()), ResponseInfo: d.text(), ServerReference: d.text(), MaximumQOS: bit(),
			RetainAvailable: bit(), WildcardSubAvailable: bit(), SubIDAvailable: bit(), SharedSubAvailable: bit(),
		}},
		&paho5.Publish{Topic: d.text(), Payload: d.data(), Properties: &paho5.Properties{}},
		&paho5.Publish{Topic: d.text(), Payload: d.data(), QoS: 1 + d.upTo(1), PacketID: d.id(), Duplicate: d.flag(), Retain: d.flag(), Properties: &paho5.Properties{
			PayloadFormat: bit(), MessageExpiry: d.large(), ContentType: d.text(), ResponseTopic: d.text(), CorrelationData: d.data(),
			TopicAlias: new(d.id()), SubscriptionIdentifier: new(rapid.IntRange(1, codec.MaxRemaining).Draw(d.T, "id")), User: d.users(),
		}},
		&paho5.Puback{PacketID: d.id(), ReasonCode: d.upTo(255), Properties: d.answer()},
		&paho5.Pubrec{PacketID: d.id(), ReasonCode: d.upTo(255), Properties: d.answer()},
		&paho5.Pubrel{PacketID: d.id(), ReasonCode: d.upTo(255), Properties: d.answer()},
		&paho5.Pubcomp{PacketID: d.id(), ReasonCode: d.upTo(255), Properties: d.answer()},
		&paho5.Subscribe{PacketID: d.id(), Properties: &paho5.Properties{SubscriptionIdentifier: new(int(d.id()))}, Subscriptions: []paho5.SubOptions{
			{Topic: d.text(), QoS: d.upTo(2), RetainHandling: d.upTo(2), NoLocal: d.flag(), RetainAsPublished: d.flag()}, {Topic: d.text()},
		}},
		&paho5.Suback{PacketID: d.id(), Reasons: d.data(), Properties: d.answer()},
		&paho5.Unsubscribe{PacketID: d.id(), Topics: []string{d.text(), d.text()}, Properties: &paho5.Properties{User: d.users()}},
		&paho5.Unsuback{PacketID: d.id(), Reasons: d.data(), Properties: d.answer()},
		&paho5.Pingreq{}, &paho5.Pingresp{},
		&paho5.Disconnect{ReasonCode: d.upTo(255), Properties: d.answer()},
		&paho5.Auth{ReasonCode: 0x18, Properties: &paho5.Properties{AuthMethod: d.text(), AuthData: d.data()}},
	}
}

// meaning returns what we must read in some of Paho's packets, field by field. Bytes alone would not show two fields swapped.
func meaning(p paho5.Packet, fields any) (got, want any) {
	switch p := p.(type) {
	case *paho5.Connect:
		c := fields.(*codec.Connect)
		return []any{string(c.ClientID), c.KeepAlive, c.CleanStart, string(c.Username), c.Password, c.Will.QoS, c.Will.Retain, string(c.Will.Topic), c.Will.Payload,
				c.Will.Properties.Number(codec.WillDelay, 0), c.Properties.Number(codec.SessionExpiry, 0), uint16(c.Properties.Number(codec.ReceiveMaximum, 0))},
			[]any{p.ClientID, p.KeepAlive, p.CleanStart, p.Username, p.Password, p.WillQOS, p.WillRetain, p.WillTopic, p.WillMessage,
				*p.WillProperties.WillDelayInterval, *p.Properties.SessionExpiryInterval, *p.Properties.ReceiveMaximum}
	case *paho5.Connack:
		c := fields.(*codec.Connack)
		return []any{c.SessionPresent, c.Code, byte(c.Properties.Number(codec.MaximumQoS, 9))}, []any{p.SessionPresent, p.ReasonCode, *p.Properties.MaximumQOS}
	case *paho5.Publish:
		m := fields.(*codec.Publish)
		return []any{string(m.Topic), m.Payload, m.QoS, m.ID, m.Dup, m.Retain}, []any{p.Topic, p.Payload, p.QoS, p.PacketID, p.Duplicate, p.Retain}
	case *paho5.Pubrec:
		return []any{fields.(*codec.Ack).ID, fields.(*codec.Ack).Code}, []any{p.PacketID, p.ReasonCode}
	case *paho5.Subscribe:
		var all []paho5.SubOptions
		for filter, o := range fields.(*codec.Subscribe).Filters() {
			all = append(all, paho5.SubOptions{
				Topic: string(filter), QoS: o.QoS(), RetainHandling: o.RetainHandling(), NoLocal: o.NoLocal(), RetainAsPublished: o.RetainAsPublished(),
			})
		}
		return all, p.Subscriptions
	}
	return nil, nil
}

func TestMQTT5AgreesWithPahoBothWays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, theirs := range (drawer{t}).mqtt5() {
			var written, again bytes.Buffer
			if _, err := theirs.WriteTo(&written); err != nil {
				t.Fatal(err)
			}
			fields, encode, err := decode(codec.V5, written.Bytes())
			if err != nil {
				t.Fatalf("%v: %v", theirs, err)
			}
			if got, want := meaning(theirs, fields); !reflect.DeepEqual(got, want) {
				t.Fatalf("read %v, want %v", got, want)
			}
			back, err := paho5.ReadPacket(bytes.NewReader(encode()))
			if err == nil {
				_, err = back.Content.WriteTo(&again)
			}
			if err != nil || !bytes.Equal(again.Bytes(), written.Bytes()) {
				t.Fatalf("Paho reads %v as %v: %v", theirs, back, err)
			}
		}
	})
}

func (d drawer) mqtt3(v codec.Version) (all []paho3.ControlPacket) {
	for kind := byte(paho3.Connect); kind <= paho3.Disconnect; kind++ {
		p := paho3.NewControlPacket(kind)
		if id := reflect.ValueOf(p).Elem().FieldByName("MessageID"); id.IsValid() {
			id.SetUint(uint64(d.id()))
		}
		switch p := p.(type) {
		case *paho3.ConnectPacket:
			p.ProtocolName, p.ProtocolVersion = map[codec.Version]string{codec.V31: "MQIsdp", codec.V311: "MQTT"}[v], byte(v)
			p.ClientIdentifier, p.CleanSession, p.Keepalive = d.text(), d.flag(), d.id()
			p.UsernameFlag, p.Username, p.PasswordFlag, p.Password = d.flag(), d.text(), d.flag(), d.data()
			p.WillFlag, p.WillQos, p.WillRetain, p.WillTopic, p.WillMessage = true, d.upTo(2), d.flag(), d.text(), d.data()
		case *paho3.ConnackPacket:
			p.SessionPresent, p.ReturnCode = d.flag() && v == codec.V311, d.upTo(5)
		case *paho3.PublishPacket:
			p.TopicName, p.Payload, p.Qos, p.Retain, p.Dup = d.text(), d.data(), d.upTo(2), d.flag(), d.flag()
		case *paho3.SubscribePacket:
			p.Topics, p.Qoss = []string{d.text(), d.text()}, []byte{d.upTo(2), d.upTo(2)}
		case *paho3.SubackPacket:
			p.ReturnCodes = []byte{d.upTo(2), 0x80}
		case *paho3.UnsubscribePacket:
			p.Topics = []string{d.text()}
		}
		all = append(all, p)
	}
	return all
}

func TestMQTT3AgreesWithPahoBothWays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		v := rapid.SampledFrom([]codec.Version{codec.V31, codec.V311}).Draw(t, "version")
		for _, theirs := range (drawer{t}).mqtt3(v) {
			var written bytes.Buffer
			if err := theirs.Write(&written); err != nil {
				t.Fatal(err)
			}
			_, encode, err := decode(v, written.Bytes())
			if err != nil {
				t.Fatalf("%v: %v", theirs, err)
			}
			back, err := paho3.ReadPacket(bytes.NewReader(encode()))
			if err != nil || !bytes.Equal(encode(), written.Bytes()) || reflect.TypeOf(back) != reflect.TypeOf(theirs) {
				t.Fatalf("Paho reads %v as %v: %v", theirs, back, err)
			}
		}
	})
}
