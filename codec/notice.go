package codec

// Notice is a DISCONNECT or an AUTH: a reason code and properties, and nothing at all before MQTT 5.
type Notice struct {
	Type       Type
	Code       byte
	Properties Properties
}

// Decode reads the packet's body.
func (n *Notice) Decode(v Version, h Header, body []byte) error {
	r := reader{rest: body}
	n.Type = h.Type
	n.Code, n.Properties = r.codeAndProperties(v)
	return r.finish(h.Type, n.Properties)
}

// Append encodes the packet in its shortest form, leaving out what version v lacks.
func (n *Notice) Append(dst []byte, v Version) []byte {
	if n.Type == AUTH && n.Code != 0 { // unlike the others, AUTH may not end after its code
		dst = Header{Type: AUTH, Remaining: 1 + propertiesLen(V5, n.Properties)}.Append(dst)
		return appendProperties(append(dst, n.Code), V5, n.Properties)
	}
	dst = Header{Type: n.Type, Remaining: codeAndPropertiesLen(v, n.Code, n.Properties)}.Append(dst)
	return appendCodeAndProperties(dst, v, n.Code, n.Properties)
}
