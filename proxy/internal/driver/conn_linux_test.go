package driver

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// echoOnALoop returns a function that sends a few bytes through an event loop and reads them back.
func echoOnALoop(t testing.TB) (roundTrip func()) {
	d, err := New(time.Now(), true)
	mqtttest.Check(t, err)
	t.Cleanup(d.Close)
	port, err := net.Listen("tcp", "127.0.0.1:0")
	mqtttest.Check(t, err)
	defer port.Close()
	client, err := net.Dial("tcp", port.Addr().String())
	mqtttest.Check(t, err)
	t.Cleanup(func() { _ = client.Close() })
	served, err := port.Accept()
	mqtttest.Check(t, err)
	d.Serve(served, nil, &echo{done: make(chan struct{})})
	message := []byte("hello")
	return func() {
		mqtttest.Check(t, client.SetDeadline(time.Now().Add(mqtttest.Patience)))
		_, err := client.Write(message)
		mqtttest.Check(t, err)
		_, err = io.ReadFull(client, message)
		mqtttest.Check(t, err)
	}
}

func TestAnEventOnALoopAllocatesNothing(t *testing.T) {
	if allocations := testing.AllocsPerRun(1000, echoOnALoop(t)); allocations != 0 {
		t.Errorf("a read and its write took %v allocations", allocations)
	}
}

func BenchmarkRoundTripOnALoop(b *testing.B) {
	roundTrip := echoOnALoop(b)
	for b.Loop() {
		roundTrip()
	}
}

func TestACloseIsNoticedBehindBytesThatAreNotBeingRead(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, connect func() (*net.TCPConn, *echo)) {
		client, _ := connect()
		exchange(t, client, "pause", "paused")
		exchange(t, client, "unread", "")
		mqtttest.Check(t, client.CloseWrite())
		const want = "hung up, unread"
		if got, err := io.ReadAll(client); string(got) != want {
			t.Errorf("got %q: %v", got, err)
		}
	})
}
