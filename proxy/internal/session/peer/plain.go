package peer

import (
	"encoding/binary"

	"github.com/mqtt-sluice/sluice/codec"
)

// RetainFlag is in the first byte of a PUBLISH.
const RetainFlag = 1

// IsQoS0Publish reports whether a packet's first byte is that of a QoS 0 message without DUP.
func IsQoS0Publish(first byte) bool {
	return first&^RetainFlag == byte(codec.PUBLISH)<<4
}

// SplitPlain returns the topic and the payload of a QoS 0 message, or nil if it has no topic, or is malformed or has properties.
func SplitPlain(body []byte, isV5 bool) (topic, payload []byte) {
	if len(body) < 2 {
		return nil, nil
	}
	end := 2 + int(binary.BigEndian.Uint16(body))
	switch {
	case end == 2 || end > len(body):
		return nil, nil
	case !isV5:
		return body[2:end], body[end:]
	case end == len(body) || body[end] != 0:
		return nil, nil
	}
	return body[2:end], body[end+1:]
}
