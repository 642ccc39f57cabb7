package codec

import "fmt"

// Connect is a CONNECT packet.
type Connect struct {
	Version     Version
	Bridge      bool // the level's top bit, which a Mosquitto bridge sets
	CleanStart  bool
	KeepAlive   uint16 // seconds
	Properties  Properties
	ClientID    []byte
	Will        *Will
	HasUsername bool
	HasPassword bool
	Username    []byte
	Password    []byte
}

// Will is the will of a CONNECT.
type Will struct {
	QoS        byte
	Retain     bool
	Properties Properties
	Topic      []byte
	Payload    []byte
}

const (
	bridgeBit = 0x80

	flagReserved   = 0x01
	flagCleanStart = 0x02
	flagWill       = 0x04
	flagWillQoS    = 0x18
	flagWillRetain = 0x20
	flagPassword   = 0x40
	flagUsername   = 0x80
)

func (v Version) protocolName() string {
	if v == V31 {
		return "MQIsdp"
	}
	return "MQTT"
}

// Decode reads a CONNECT's body. Version is set as soon as it is known, even if an error follows,
// so that the refusal can be written in it.
func (c *Connect) Decode(body []byte) error {
	*c = Connect{}
	r := reader{rest: body}
	name := string(r.bytes())
	level := r.uint8()
	v := Version(level &^ bridgeBit)
	knownName := name == V31.protocolName() || name == V311.protocolName()
	switch {
	case r.short || !knownName:
		return fmt.Errorf("%w: no protocol name in the first packet", ErrNotMQTT)
	case v < V31 || v > V5 || name != v.protocolName():
		return fmt.Errorf("%w: %s at level %d", ErrVersion, name, level)
	}
	c.Version = v
	c.Bridge = level&bridgeBit != 0
	flags := r.uint8()
	c.CleanStart = flags&flagCleanStart != 0
	c.KeepAlive = r.uint16()
	c.Properties = r.properties(v)
	c.ClientID = r.bytes()
	if flags&flagWill != 0 {
		c.Will = &Will{QoS: (flags & flagWillQoS) >> 3, Retain: flags&flagWillRetain != 0}
		c.Will.Properties = r.properties(v)
		c.Will.Topic = r.bytes()
		c.Will.Payload = r.bytes()
	}
	// MQTT 3.1 lets the packet end where a flagged name or password would begin.
	c.HasUsername = flags&flagUsername != 0 && (v != V31 || len(r.rest) > 0)
	if c.HasUsername {
		c.Username = r.bytes()
	}
	c.HasPassword = flags&flagPassword != 0 && (v != V31 || len(r.rest) > 0)
	if c.HasPassword {
		c.Password = r.bytes()
	}
	if err := r.finish(CONNECT, c.Properties); err != nil {
		return err
	}
	// MQTT 3.1 does not require unused flags to be zero.
	switch {
	case v != V31 && flags&flagReserved != 0:
		return malformed("CONNECT with the reserved flag")
	case c.Will == nil && v != V31 && flags&(flagWillQoS|flagWillRetain) != 0:
		return malformed("CONNECT with will flags but no will")
	case c.Will == nil:
		return nil
	case c.Will.QoS > 2:
		return malformed("will with QoS 3")
	}
	return c.Will.Properties.Check(willPlace)
}

// Append encodes the packet in its Version.
func (c *Connect) Append(dst []byte) []byte {
	v := c.Version
	flags := bit(c.CleanStart, flagCleanStart) | bit(c.HasUsername, flagUsername) | bit(c.HasPassword, flagPassword)
	if c.Will != nil {
		flags |= flagWill | c.Will.QoS<<3 | bit(c.Will.Retain, flagWillRetain)
	}
	body := appendBytes(make([]byte, 0, 256), []byte(v.protocolName()))
	body = append(body, byte(v)|bit(c.Bridge, bridgeBit), flags)
	body = appendUint16(body, c.KeepAlive)
	body = appendProperties(body, v, c.Properties)
	body = appendBytes(body, c.ClientID)
	if c.Will != nil {
		body = appendProperties(body, v, c.Will.Properties)
		body = appendBytes(body, c.Will.Topic)
		body = appendBytes(body, c.Will.Payload)
	}
	if c.HasUsername {
		body = appendBytes(body, c.Username)
	}
	if c.HasPassword {
		body = appendBytes(body, c.Password)
	}
	dst = Header{Type: CONNECT, Remaining: len(body)}.Append(dst)
	return append(dst, body...)
}

// Connack is a CONNACK packet.
type Connack struct {
	SessionPresent bool
	Code           byte
	Properties     Properties
}

// Decode reads a CONNACK's body.
func (c *Connack) Decode(v Version, body []byte) error {
	r := reader{rest: body}
	flags := r.uint8()
	c.SessionPresent = flags&1 != 0 && v != V31
	c.Code = r.uint8()
	c.Properties = r.properties(v)
	if flags > 1 && v != V31 {
		return malformed("CONNACK with reserved flags")
	}
	return r.finish(CONNACK, c.Properties)
}

// Append encodes the packet. MQTT 3.1 has no Session Present.
func (c *Connack) Append(dst []byte, v Version) []byte {
	dst = Header{Type: CONNACK, Remaining: 2 + propertiesLen(v, c.Properties)}.Append(dst)
	flags := bit(c.SessionPresent && v != V31, 1)
	dst = append(dst, flags, c.Code)
	return appendProperties(dst, v, c.Properties)
}
