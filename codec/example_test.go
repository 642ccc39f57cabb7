package codec_test

import (
	"fmt"
	"log"

	"github.com/mqtt-sluice/sluice/codec"
)

// This example decodes an MQTT 5 PUBLISH and encodes it again for MQTT 3.1.1, which has no properties.
func Example() {
	sent := codec.Publish{
		Topic:      []byte("boiler/temp"),
		QoS:        1,
		ID:         7,
		Properties: codec.Properties{}.WithNumber(codec.MessageExpiry, 60),
		Payload:    []byte("71.5"),
	}
	wire := sent.Append(nil, codec.V5)

	// A program that reads from a socket waits for more bytes on ErrShort, and then until it has header.Size() of them.
	header, err := codec.ReadHeader(wire)
	if err != nil {
		log.Fatal(err)
	}
	if err := header.Check(codec.V5); err != nil {
		log.Fatal(err)
	}

	// The slices in the decoded packet point into wire.
	var received codec.Publish
	if err := received.Decode(codec.V5, header, wire[header.Len:header.Size()]); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%v to %s: %s\n", header.Type, received.Topic, received.Payload)
	fmt.Println("expires in", received.Properties.Number(codec.MessageExpiry, 0), "seconds")
	fmt.Printf("in MQTT 3.1.1: %q\n", received.Append(nil, codec.V311))

	// Output:
	// PUBLISH to boiler/temp: 71.5
	// expires in 60 seconds
	// in MQTT 3.1.1: "2\x13\x00\vboiler/temp\x00\a71.5"
}
