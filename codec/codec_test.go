package codec_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/mqtt-sluice/sluice/codec"
	_ "github.com/mqtt-sluice/sluice/internal/mqtttest/seeded"
)

func TestBadPacketsAreToldApart(t *testing.T) {
	for _, c := range []struct {
		name, packet string
		version      codec.Version
		want         error
	}{
		{"type 0", "00 00", codec.V5, codec.ErrMalformed},
		{"AUTH before MQTT 5", "f0 00", codec.V311, codec.ErrMalformed},
		{"QoS 3", "36 05 0001 74 0001", codec.V311, codec.ErrMalformed},
		{"a topic past the end", "30 03 0009 74", codec.V311, codec.ErrMalformed},
		{"identifier 0", "32 05 0001 74 0000", codec.V311, codec.ErrProtocol},
		{"a code before MQTT 5", "40 03 0001 00", codec.V311, codec.ErrMalformed},
		{"PUBREL without its flag", "60 02 0001", codec.V311, codec.ErrMalformed},
		{"PUBREL with DUP in 3.1.1", "6a 02 0001", codec.V311, codec.ErrMalformed},
		{"PUBREL with DUP in 3.1", "6a 02 0001", codec.V31, nil},
		{"PINGREQ with a body", "c0 01 00", codec.V5, codec.ErrMalformed},
		{"no filter", "82 02 0001", codec.V311, codec.ErrProtocol},
		{"Retain Handling 3", "82 07 0001 00 0001 74 30", codec.V5, codec.ErrProtocol},
		{"a property out of place", "30 07 0001 74 03 210001", codec.V5, codec.ErrMalformed},
		{"a property twice", "30 08 0001 74 04 0100 0100", codec.V5, codec.ErrProtocol},
		{"Receive Maximum 0", "20 06 0000 03 210000", codec.V5, codec.ErrProtocol},
		{"another protocol", "10 0c 0004 48545450 04 02 0000 0000", codec.V5, codec.ErrNotMQTT},
		{"level 6", "10 0c 0004 4d515454 06 02 0000 0000", codec.V5, codec.ErrVersion},
		{"a bridge's level", "10 0c 0004 4d515454 84 02 0000 0000", codec.V5, nil},
	} {
		raw, _ := hex.DecodeString(strings.ReplaceAll(c.packet, " ", ""))
		if _, _, err := decode(c.version, raw); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
	}
}

func TestAHeaderCanBeCutAtAnyByte(t *testing.T) {
	for _, size := range []int{0, 127, 128, 16383, 16384, 2097151, 2097152, codec.MaxRemaining} {
		raw := codec.Header{Type: codec.PUBLISH, Flags: 3, Remaining: size}.Append(nil)
		for n := range len(raw) {
			if _, err := codec.ReadHeader(raw[:n]); !errors.Is(err, codec.ErrShort) {
				t.Errorf("%d bytes of %x: %v", n, raw, err)
			}
		}
		if h, err := codec.ReadHeader(raw); err != nil || h != (codec.Header{Type: codec.PUBLISH, Flags: 3, Len: len(raw), Remaining: size}) {
			t.Errorf("%x: %+v, %v", raw, h, err)
		}
	}
	if _, err := codec.ReadHeader([]byte{0x30, 0x80, 0x80, 0x80, 0x80}); !errors.Is(err, codec.ErrMalformed) {
		t.Errorf("a fifth length byte: %v", err)
	}
}

// FuzzPacket checks that whatever is read can be written, and then reads and writes the same.
func FuzzPacket(f *testing.F) {
	rapid.Custom(func(t *rapid.T) bool {
		for _, p := range (drawer{t}).mqtt5() {
			var b bytes.Buffer
			_, _ = p.WriteTo(&b)
			f.Add(byte(2), b.Bytes())
		}
		for _, p := range (drawer{t}).mqtt3(codec.V31) {
			var b bytes.Buffer
			_ = p.Write(&b)
			f.Add(byte(0), b.Bytes())
		}
		return true
	}).Example(1)
	f.Fuzz(func(t *testing.T, level byte, raw []byte) {
		v := codec.V31 + codec.Version(level%3)
		fields, encode, err := decode(v, raw)
		if err != nil {
			return
		}
		written := encode()
		if m, ok := fields.(*codec.Publish); ok && m.Size(v) != len(written) {
			t.Fatalf("%x has a size of %d", written, m.Size(v))
		}
		if _, again, err := decode(v, written); err != nil || !bytes.Equal(again(), written) {
			t.Fatalf("%x was written as %x: %v", raw, written, err)
		}
	})
}
