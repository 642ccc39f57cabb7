package codec

import "encoding/binary"

// reader takes fields off the front of a packet's body. After one that does not fit,
// it yields zeros, so that a decoder need check only once.
type reader struct {
	rest  []byte
	short bool // a field did not fit, or could not be read
}

// fail marks the body as unreadable from here on.
func (r *reader) fail() {
	r.rest = nil
	r.short = true
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.fail()
		return nil
	}
	b := r.rest[:n:n] // without spare capacity, so that appending to a field cannot overwrite the next
	r.rest = r.rest[n:]
	return b
}

func (r *reader) uint8() byte {
	b := r.take(1)
	if b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) uint16() uint16 {
	b := r.take(2)
	if b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (r *reader) varint() int {
	n := 0
	for shift := 0; shift < 28; shift += 7 {
		b := r.uint8()
		n |= int(b&0x7F) << shift
		if b < 0x80 {
			return n
		}
	}
	r.fail()
	return 0
}

func (r *reader) bytes() []byte { return r.take(int(r.uint16())) }

func (r *reader) properties(v Version) Properties {
	if v != V5 {
		return nil
	}
	return r.take(r.varint())
}

// codeAndProperties reads the reason code and properties that end an ack, a DISCONNECT or an AUTH.
// MQTT 5 lets the sender leave out empty properties, and then a code of 0 too.
func (r *reader) codeAndProperties(v Version) (code byte, p Properties) {
	if v == V5 && len(r.rest) > 0 {
		code = r.uint8()
		if len(r.rest) > 0 {
			p = r.properties(v)
		}
	}
	return code, p
}

// finish checks that the body held exactly what was read, and that its properties belong in it.
func (r *reader) finish(t Type, p Properties) error {
	switch {
	case r.short:
		return malformed("%v ends inside a field", t)
	case len(r.rest) > 0:
		return malformed("%v has %d bytes too many", t, len(r.rest))
	}
	return p.Check(t)
}

// checkID returns err if there is one, and otherwise refuses packet identifier 0.
func checkID(t Type, id uint16, err error) error {
	if err == nil && id == 0 {
		return violation("%v with packet identifier 0", t)
	}
	return err
}

func varintLen(n int) int {
	size := 1
	for ; n >= 0x80; n >>= 7 {
		size++
	}
	return size
}

func appendVarint(dst []byte, n int) []byte { return binary.AppendUvarint(dst, uint64(n)) }

func appendUint16(dst []byte, n uint16) []byte { return binary.BigEndian.AppendUint16(dst, n) }

func appendBytes(dst, b []byte) []byte { return append(appendUint16(dst, uint16(len(b))), b...) }

func propertiesLen(v Version, p Properties) int {
	if v != V5 {
		return 0
	}
	return varintLen(len(p)) + len(p)
}

func appendProperties(dst []byte, v Version, p Properties) []byte {
	if v != V5 {
		return dst
	}
	return append(appendVarint(dst, len(p)), p...)
}

func codeAndPropertiesLen(v Version, code byte, p Properties) int {
	switch {
	case v != V5 || (code == 0 && len(p) == 0):
		return 0
	case len(p) == 0:
		return 1
	}
	return 1 + propertiesLen(v, p)
}

func appendCodeAndProperties(dst []byte, v Version, code byte, p Properties) []byte {
	switch codeAndPropertiesLen(v, code, p) {
	case 0:
		return dst
	case 1:
		return append(dst, code)
	}
	return appendProperties(append(dst, code), v, p)
}

func bit(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
