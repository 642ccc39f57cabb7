package handshake

import (
	"bytes"

	"github.com/mqtt-sluice/sluice/codec"
)

// decodeSloppyConnect reads what it can of a 3.x CONNECT that the codec refuses, and reports whether that is enough to go on.
func decodeSloppyConnect(c *codec.Connect, body []byte) bool {
	_ = c.Decode(withMatchingName(body)) // it fills in the fields that it finds, and leaves the others nil
	is3x := c.Version == codec.V31 || c.Version == codec.V311
	if !is3x || c.ClientID == nil {
		return false
	}
	c.HasUsername = c.Username != nil
	c.HasPassword = c.Password != nil
	return c.Will == nil || (c.Will.Payload != nil && c.Will.QoS <= 2)
}

// withMatchingName mends a CONNECT that has the protocol name of 3.1 and the level of 3.1.1, or the other way round.
func withMatchingName(body []byte) []byte {
	const name31, name311 = "\x00\x06MQIsdp", "\x00\x04MQTT"
	if rest, ok := bytes.CutPrefix(body, []byte(name31+"\x04")); ok {
		return append([]byte(name311+"\x04"), rest...)
	}
	if rest, ok := bytes.CutPrefix(body, []byte(name311+"\x03")); ok {
		return append([]byte(name31+"\x03"), rest...)
	}
	return body
}
