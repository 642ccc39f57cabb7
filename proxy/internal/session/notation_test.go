package session_test

import (
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/mqtt-sluice/sluice/codec"
)

// In transcripts a packet is its type and then words: name=value, or a bare name for a flag.
// A PUBLISH has qos=1, topic=t and payload=m unless it says otherwise. A value of 40*x is forty x.

var propertyNames = map[string]codec.PropertyID{
	"receive_maximum": codec.ReceiveMaximum, "maximum_qos": codec.MaximumQoS, "max_packet": codec.MaximumPacketSize,
	"alias": codec.TopicAlias, "alias_maximum": codec.TopicAliasMaximum, "session_expiry": codec.SessionExpiry,
	"expiry": codec.MessageExpiry, "sub_id": codec.SubscriptionIdentifier, "server_keep_alive": codec.ServerKeepAlive,
	"sub_ids": codec.SubscriptionIdentifiersAvailable, "shared": codec.SharedSubscriptionAvailable,
	"user": codec.UserProperty, "auth": codec.AuthenticationMethod, "assigned": codec.AssignedClientID,
	"reply": codec.ResponseTopic, "why": codec.ReasonString,
}

type words map[string]string

func parseWords(list []string) words {
	w := words{}
	for _, word := range list {
		name, value, _ := strings.Cut(word, "=")
		if count, unit, ok := strings.Cut(value, "*"); ok {
			value = strings.Repeat(unit, mustNumber(count))
		}
		w[name] = value
	}
	return w
}

func mustNumber(s string) int {
	n, err := strconv.ParseInt(s, 0, 64)
	if err != nil {
		panic(err)
	}
	return int(n)
}

func (w words) has(name string) bool { _, ok := w[name]; return ok }

func (w words) text(name, absent string) []byte {
	if w.has(name) {
		return []byte(w[name])
	}
	return []byte(absent)
}

func (w words) number(name string, absent int) int {
	return mustNumber(string(w.text(name, fmt.Sprint(absent))))
}

func (w words) properties(prefix string) (ps codec.Properties) {
	for name, id := range propertyNames {
		switch value, ok := w[prefix+name]; {
		case !ok:
		case id == codec.UserProperty:
			ps = ps.WithUser([]byte("k"), []byte(value))
		case id == codec.AuthenticationMethod, id == codec.AssignedClientID, id == codec.ResponseTopic, id == codec.ReasonString:
			ps = ps.WithData(id, []byte(value))
		default:
			ps = ps.WithNumber(id, uint32(mustNumber(value)))
		}
	}
	return ps
}

func encode(v codec.Version, kind string, w words) []byte {
	if kind == "BYTES" || kind == "MORE" {
		raw, err := hex.DecodeString(w["hex"])
		if err != nil {
			panic(err)
		}
		return raw
	}
	t := codec.CONNECT
	for ; t.String() != kind; t++ {
		if t == codec.AUTH {
			panic("no packet type " + kind)
		}
	}
	raw := encodeType(v, t, w)
	if w.has("dup") {
		raw[0] |= 8
	}
	return raw
}

func encodeType(v codec.Version, t codec.Type, w words) []byte {
	id, code, ps := uint16(w.number("id", 0)), byte(w.number("code", 0)), w.properties("")
	switch t {
	case codec.CONNECT:
		c := codec.Connect{
			Version: v, Bridge: w.has("bridge"), CleanStart: !w.has("resume"), KeepAlive: uint16(w.number("keep_alive", 0)),
			Properties: ps, ClientID: w.text("client", "dev"), HasPassword: w.has("password"),
		}
		if w.has("will") {
			c.Will = &codec.Will{QoS: byte(w.number("will", 0)), Topic: []byte("will"), Payload: w.text("will_payload", "gone"), Properties: w.properties("will_")}
			if w.has("will_delay") {
				c.Will.Properties = c.Will.Properties.WithNumber(codec.WillDelay, uint32(w.number("will_delay", 0)))
			}
		}
		return c.Append(nil)
	case codec.CONNACK:
		return (&codec.Connack{SessionPresent: w.has("present"), Code: code, Properties: ps}).Append(nil, v)
	case codec.PUBLISH:
		return (&codec.Publish{
			ID: id, QoS: byte(w.number("qos", 1)), Retain: w.has("retain"),
			Topic: w.text("topic", "t"), Payload: w.text("payload", "m"), Properties: ps,
		}).Append(nil, v)
	case codec.SUBSCRIBE, codec.UNSUBSCRIBE:
		s := codec.Subscribe{Type: t, ID: id, Properties: ps}
		for filter := range strings.SplitSeq(string(w.text("filters", "t")), ",") {
			s.Add([]byte(filter), codec.Options(w.number("options", 1)))
		}
		return s.Append(nil, v)
	case codec.SUBACK, codec.UNSUBACK:
		codes, _ := hex.DecodeString(string(w.text("codes", "01")))
		return (&codec.Suback{Type: t, ID: id, Codes: codes}).Append(nil, v)
	case codec.PINGREQ, codec.PINGRESP:
		return codec.Header{Type: t}.Append(nil)
	case codec.DISCONNECT, codec.AUTH:
		return (&codec.Notice{Type: t, Code: code, Properties: ps}).Append(nil, v)
	}
	return (&codec.Ack{Type: t, ID: id, Code: code, Properties: ps}).Append(nil, v)
}

func (w words) set(name string, value any) {
	switch value := value.(type) {
	case bool:
		if value {
			w[name] = ""
		}
	case []byte:
		w[name] = string(value)
	default:
		w[name] = fmt.Sprint(value)
	}
}

func (w words) setProperties(ps codec.Properties) {
	for name, id := range propertyNames {
		var values []string
		for p := range ps.All() {
			if p.ID == id && p.Data != nil {
				values = append(values, string(p.Data))
			} else if p.ID == id {
				values = append(values, fmt.Sprint(p.Number))
			}
		}
		if values != nil {
			w[name] = strings.Join(values, ",")
		}
	}
}

// decode reads a packet as a peer of version v would. A CONNECT says its own version.
func decode(v codec.Version, raw []byte) (codec.Type, words, error) {
	h, _ := codec.ReadHeader(raw)
	body, w := raw[h.Len:], words{}
	err := h.Check(v)
	if err != nil {
		return h.Type, w, err
	}
	w.set("dup", h.Flags&8 != 0)
	switch h.Type {
	case codec.CONNECT:
		var c codec.Connect
		err = c.Decode(body)
		w.set("level", byte(c.Version))
		w.set("bridge", c.Bridge)
		w.set("resume", !c.CleanStart)
		w.set("keep_alive", c.KeepAlive)
		w.set("client", c.ClientID)
		w.set("username", c.HasUsername)
		w.setProperties(c.Properties)
		if c.Will != nil {
			w.set("will", c.Will.QoS)
			w.set("will_payload", c.Will.Payload)
		}
	case codec.CONNACK:
		var c codec.Connack
		err = c.Decode(v, body)
		w.set("present", c.SessionPresent)
		w.set("code", fmt.Sprintf("%#x", c.Code))
		w.setProperties(c.Properties)
	case codec.PUBLISH:
		var p codec.Publish
		err = p.Decode(v, h, body)
		w.set("id", p.ID)
		w.set("qos", p.QoS)
		w.set("retain", p.Retain)
		w.set("topic", p.Topic)
		w.set("payload", p.Payload)
		w.setProperties(p.Properties)
	case codec.SUBSCRIBE, codec.UNSUBSCRIBE:
		var s codec.Subscribe
		err = s.Decode(v, h, body)
		w.set("id", s.ID)
		for filter, options := range s.Filters() {
			w["filters"] = strings.TrimPrefix(w["filters"]+","+string(filter), ",")
			w.set("options", byte(options))
		}
	case codec.SUBACK, codec.UNSUBACK:
		var s codec.Suback
		err = s.Decode(v, h, body)
		w.set("id", s.ID)
		w.set("codes", hex.EncodeToString(s.Codes))
	case codec.DISCONNECT, codec.AUTH:
		var n codec.Notice
		err = n.Decode(v, h, body)
		w.set("code", fmt.Sprintf("%#x", n.Code))
		w.setProperties(n.Properties)
	case codec.PUBACK, codec.PUBREC, codec.PUBREL, codec.PUBCOMP:
		var a codec.Ack
		err = a.Decode(v, h, body)
		w.set("id", a.ID)
		w.set("code", fmt.Sprintf("%#x", a.Code))
	}
	return h.Type, w, err
}
