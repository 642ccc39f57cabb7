package tlsconn

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/certs"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// openedTwice returns what a server makes of a large write that reaches it in two parts, and the server.
func openedTwice(t *testing.T, sent []byte) ([]byte, *Conn) {
	ca := mqtttest.NewAuthority(t)
	cert := ca.Issue(t, "127.0.0.1", time.Hour)
	settings, err := certs.Config(cert.File, cert.KeyFile, "")
	mqtttest.Check(t, err)
	near, far := net.Pipe()
	server := Server(near, settings)
	client := tls.Client(far, ca.Trust(t, nil))
	go func() {
		_, _ = client.Write(sent) // a failure shows in what is read
		_ = far.Close()
	}()
	mqtttest.Check(t, server.Handshake())
	records, err := io.ReadAll(near)
	mqtttest.Check(t, err)
	server.Unblock(new(Workspace))
	var got []byte
	for _, part := range [][]byte{records[:len(records)/2], records[len(records)/2:]} {
		plain, _, err := server.Open(part)
		mqtttest.Check(t, err)
		got = append(got, plain...)
	}
	return got, server
}

func TestAConnectionKeepsNoBufferBetweenWholeRecords(t *testing.T) {
	if !layout.found {
		t.Fatal("this release of Go has other fields in tls.Conn, so idle connections keep their buffers")
	}
	sent := bytes.Repeat([]byte("large"), 100_000)
	got, server := openedTwice(t, sent)
	b := buffersOf(server.Conn)
	if kept := b.records.Cap() + b.handshake.Cap() + int(b.plain.Size()); kept != 0 || !bytes.Equal(got, sent) {
		t.Errorf("it keeps %d bytes, and opened %d of %d", kept, len(got), len(sent))
	}
}

func TestAConnectionWorksThoughItsBuffersCannotBeReached(t *testing.T) {
	found := layout.found
	layout.found = false
	defer func() { layout.found = found }()
	sent := bytes.Repeat([]byte("large"), 100_000)
	if got, _ := openedTwice(t, sent); !bytes.Equal(got, sent) {
		t.Errorf("it opened %d bytes of %d", len(got), len(sent))
	}
}
