package rawconn

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func listen(t *testing.T, address string) net.Listener {
	port, err := Listen(address)
	mqtttest.Check(t, err)
	t.Cleanup(func() { _ = port.Close() })
	return port
}

func option(t *testing.T, conn net.Conn, level, name int) (value int) {
	mqtttest.Check(t, conn.(*Conn).control(func(fd int) (err error) {
		value, err = unix.GetsockoptInt(fd, level, name)
		return err
	}))
	return value
}

func TestBothEndsKnowTheirAddressesAndWorkAsAnyConnection(t *testing.T) {
	port := listen(t, "127.0.0.1:0")
	near, err := Dial(t.Context(), port.Addr().String(), mqtttest.Patience)
	mqtttest.Check(t, err)
	defer near.Close()
	far, err := port.Accept()
	mqtttest.Check(t, err)
	if near.LocalAddr().String() != far.RemoteAddr().String() || near.RemoteAddr().String() != far.LocalAddr().String() {
		t.Errorf("%v to %v, and %v to %v", near.LocalAddr(), near.RemoteAddr(), far.LocalAddr(), far.RemoteAddr())
	}
	delays := option(t, near, unix.IPPROTO_TCP, unix.TCP_NODELAY) == 0 || option(t, far, unix.IPPROTO_TCP, unix.TCP_NODELAY) == 0
	if delays || option(t, far, unix.SOL_SOCKET, unix.SO_KEEPALIVE) != 0 {
		t.Error("a socket delays small writes, or probes a client")
	}
	mqtttest.Check(t, far.SetReadDeadline(time.Now()))
	if _, err := far.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("after its deadline: %v", err)
	}
	mqtttest.Check(t, far.SetReadDeadline(time.Time{}))
	_, _ = io.WriteString(near, "hello")
	mqtttest.Check(t, near.(*Conn).CloseWrite())
	if got, err := io.ReadAll(far); string(got) != "hello" {
		t.Errorf("got %q: %v", got, err)
	}
	mqtttest.Check(t, far.Close())
	if _, err := far.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after its close: %v", err)
	}
}

func TestAClosedListenerEndsItsAcceptAndRefuses(t *testing.T) {
	port := listen(t, "127.0.0.1:0")
	ended := make(chan error)
	go func() {
		_, err := port.Accept()
		ended <- err
	}()
	mqtttest.Check(t, port.Close())
	if err := <-ended; !errors.Is(err, net.ErrClosed) {
		t.Errorf("the accept: %v", err)
	}
	if _, err := Dial(t.Context(), port.Addr().String(), mqtttest.Patience); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a dial: %v", err)
	}
}

// A listener whose backlog is full answers as late as a distant one.
func TestADialThatHasToWaitEndsWithItsTimeOrItsContextOrItsAnswer(t *testing.T) {
	port := listen(t, "127.0.0.1:0")
	address := port.Addr().String()
	mqtttest.Check(t, port.(*listener).poller.Control(func(fd uintptr) { mqtttest.Check(t, unix.Listen(int(fd), 0)) }))
	for {
		filler, err := Dial(t.Context(), address, 200*time.Millisecond)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		mqtttest.Check(t, err)
		t.Cleanup(func() { _ = filler.Close() })
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := Dial(ctx, address, mqtttest.Patience); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("after its context: %v", err)
	}
	makeRoom := time.AfterFunc(100*time.Millisecond, func() {
		_ = port.(*listener).poller.Control(func(fd uintptr) { _ = unix.Listen(int(fd), 16) }) // a failure shows in the dial
	})
	defer makeRoom.Stop()
	conn, err := Dial(t.Context(), address, mqtttest.Patience)
	mqtttest.Check(t, err)
	mqtttest.Check(t, conn.Close())
}
