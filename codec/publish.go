package codec

// Publish is a PUBLISH packet.
type Publish struct {
	Topic      []byte
	Properties Properties
	Payload    []byte
	ID         uint16 // none at QoS 0
	QoS        byte
	Dup        bool
	Retain     bool
}

// Decode reads a PUBLISH whose header has passed Check.
func (p *Publish) Decode(v Version, h Header, body []byte) error {
	r := reader{rest: body}
	p.QoS = (h.Flags >> 1) & 3
	p.Dup = h.Flags&dupFlag != 0
	p.Retain = h.Flags&1 != 0
	p.Topic = r.bytes()
	p.ID = 0
	if p.QoS > 0 {
		p.ID = r.uint16()
	}
	p.Properties = r.properties(v)
	p.Payload = r.rest
	r.rest = nil
	// Most messages are well formed and have no properties, which leaves nothing for the calls below to check.
	validID := p.QoS == 0 || p.ID != 0
	if !r.short && len(p.Properties) == 0 && validID {
		return nil
	}
	err := r.finish(PUBLISH, p.Properties)
	if p.QoS == 0 {
		return err
	}
	return checkID(PUBLISH, p.ID, err)
}

func (p *Publish) remaining(v Version) int {
	n := 2 + len(p.Topic) + propertiesLen(v, p.Properties) + len(p.Payload)
	if p.QoS > 0 {
		n += 2
	}
	return n
}

// Size is the length of what Append writes.
func (p *Publish) Size(v Version) int {
	n := p.remaining(v)
	return PacketSize(n)
}

// Append encodes the packet, leaving out what version v lacks.
func (p *Publish) Append(dst []byte, v Version) []byte {
	flags := bit(p.Dup, dupFlag) | p.QoS<<1 | bit(p.Retain, 1)
	dst = Header{Type: PUBLISH, Flags: flags, Remaining: p.remaining(v)}.Append(dst)
	dst = appendBytes(dst, p.Topic)
	if p.QoS > 0 {
		dst = appendUint16(dst, p.ID)
	}
	dst = appendProperties(dst, v, p.Properties)
	return append(dst, p.Payload...)
}

// Ack is a PUBACK, PUBREC, PUBREL or PUBCOMP.
type Ack struct {
	Type       Type
	Code       byte
	ID         uint16
	Properties Properties
}

// Decode reads the packet's body.
func (a *Ack) Decode(v Version, h Header, body []byte) error {
	r := reader{rest: body}
	a.Type = h.Type
	a.ID = r.uint16()
	a.Code, a.Properties = r.codeAndProperties(v)
	if len(body) == 2 && a.ID != 0 { // the usual ack is an identifier alone, and needs no further check
		return nil
	}
	return checkID(h.Type, a.ID, r.finish(h.Type, a.Properties))
}

// Append encodes the packet in its shortest form, leaving out what version v lacks.
func (a *Ack) Append(dst []byte, v Version) []byte {
	h := Header{Type: a.Type, Flags: a.Type.flags(), Remaining: 2 + codeAndPropertiesLen(v, a.Code, a.Properties)}
	dst = h.Append(dst)
	dst = appendUint16(dst, a.ID)
	return appendCodeAndProperties(dst, v, a.Code, a.Properties)
}
