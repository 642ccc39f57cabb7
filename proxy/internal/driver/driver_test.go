package driver

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

// echo sends a client's bytes back, but for a few that are commands.
type echo struct {
	link     atomic.Value // a Link
	deadline time.Duration
	done     chan struct{}
	unsent   atomic.Int64

	panicWhenDone bool
	paused        bool
}

func (e *echo) Start(_ *turn.Turn, link Link) { e.link.Store(link) }
func (*echo) Room(turn.Side) int              { return 1 << 20 }

func (e *echo) Done() {
	close(e.done)
	if e.panicWhenDone {
		panic("asked for")
	}
}

func (e *echo) Receive(t *turn.Turn, from turn.Side, data []byte) {
	switch string(data) {
	case "panic":
		t.Out[from] = append(t.Out[from], "half a packet"...)
		panic("asked for")
	case "panic when done":
		e.panicWhenDone = true
		t.End[from] = turn.Close
	case "pause":
		e.paused = true
		t.Out[from] = append(t.Out[from], "paused"...)
	case "later":
		e.deadline = t.Now + 20*time.Millisecond
	case "flood":
		t.Out[from], t.End[from] = append(t.Out[from], make([]byte, 16<<20)...), turn.Close
	default:
		t.Out[from] = append(t.Out[from], data...)
	}
}

func (e *echo) EOF(t *turn.Turn, from turn.Side, _ error)       { t.End[from] = turn.Close }
func (e *echo) WriteFailed(t *turn.Turn, to turn.Side, _ error) { t.End[to] = turn.Abort }

func (e *echo) Tick(t *turn.Turn) {
	if e.paused && t.HungUp[turn.Client] {
		e.paused = false
		t.Out[turn.Client] = append(t.Out[turn.Client], "hung up, "...)
	}
	if e.deadline != 0 && e.deadline <= t.Now {
		e.deadline, t.Out[turn.Client] = 0, append(t.Out[turn.Client], "now"...)
	}
}

func (e *echo) Settle(t *turn.Turn) turn.Wants {
	e.unsent.Store(int64(t.Unsent[turn.Client]))
	return turn.Wants{Read: [2]bool{t.Unsent[turn.Client] == 0 && !e.paused}, Deadline: e.deadline}
}

func (e *echo) Panicked(t *turn.Turn, value any, _ []byte) {
	t.Out[turn.Client] = fmt.Append(t.Out[turn.Client], "sorry: ", value)
}

func onBothDrivers(t *testing.T, test func(t *testing.T, connect func() (*net.TCPConn, *echo))) {
	for name, eventLoops := range map[string]bool{"event loop": true, "goroutines": false} {
		t.Run(name, func(t *testing.T) {
			d, err := New(time.Now(), eventLoops)
			mqtttest.Check(t, err)
			defer d.Close()
			port, err := net.Listen("tcp", "127.0.0.1:0")
			mqtttest.Check(t, err)
			defer port.Close()
			test(t, func() (*net.TCPConn, *echo) {
				client, err := net.Dial("tcp", port.Addr().String())
				mqtttest.Check(t, err)
				t.Cleanup(func() { _ = client.Close() })
				mqtttest.Check(t, client.SetDeadline(time.Now().Add(mqtttest.Patience)))
				served, err := port.Accept()
				mqtttest.Check(t, err)
				e := &echo{done: make(chan struct{})}
				d.Serve(served, []byte("early"), e)
				exchange(t, client, "", "early")
				return client.(*net.TCPConn), e
			})
		})
	}
}

func exchange(t *testing.T, conn net.Conn, say, want string) {
	t.Helper()
	_, err := io.WriteString(conn, say)
	mqtttest.Check(t, err)
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || string(got) != want {
		t.Fatalf("after %q got %q: %v", say, got, err)
	}
}

func TestAPanicClosesOnlyItsOwnConnection(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, connect func() (*net.TCPConn, *echo)) {
		var neighbours []net.Conn
		for range 8 {
			conn, _ := connect()
			neighbours = append(neighbours, conn)
		}
		victim, e := connect()
		_, _ = io.WriteString(victim, "panic")
		if last, err := io.ReadAll(victim); err != nil || bytes.Contains(last, []byte("half")) {
			t.Errorf("its last words were %q: %v", last, err)
		}
		_ = victim.Close()
		<-e.done
		if e.link.Load().(Link).Post(func(*turn.Turn) {}) {
			t.Error("it still takes events")
		}
		for _, conn := range neighbours {
			exchange(t, conn, "hello", "hello")
		}
	})
}

func TestAPanicInDoneSendsNothingToAnotherConnection(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, connect func() (*net.TCPConn, *echo)) {
		var neighbours []net.Conn
		for range runtime.GOMAXPROCS(0) { // one on every loop
			conn, _ := connect()
			neighbours = append(neighbours, conn)
		}
		victim, e := connect()
		_, _ = io.WriteString(victim, "panic when done")
		_ = victim.Close()
		<-e.done
		for _, conn := range neighbours {
			exchange(t, conn, "hello", "hello")
		}
	})
}

func TestDeadlinesAndPostsBecomeEvents(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, connect func() (*net.TCPConn, *echo)) {
		conn, e := connect()
		exchange(t, conn, "later", "now")
		e.link.Load().(Link).Post(func(t *turn.Turn) { t.Out[turn.Client] = append(t.Out[turn.Client], "posted"...) })
		exchange(t, conn, "", "posted")
	})
}

func TestASlowReaderIsPushedBackAndGetsEveryByte(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, connect func() (*net.TCPConn, *echo)) {
		conn, e := connect()
		sent := bytes.Repeat([]byte("0123456789"), 4<<20)
		go func() {
			_, _ = conn.Write(sent)
			_ = conn.CloseWrite()
		}()
		mqtttest.Eventually(t, "a full socket", func() bool { return e.unsent.Load() > 0 })
		neighbour, _ := connect()
		exchange(t, neighbour, "hello", "hello")
		if unsent := e.unsent.Load(); unsent > 1<<20 {
			t.Errorf("%d bytes are unsent", unsent)
		}
		if got, err := io.ReadAll(conn); err != nil || !bytes.Equal(got, sent) {
			t.Errorf("got %d bytes of %d: %v", len(got), len(sent), err)
		}
		<-e.done
	})
}

func TestACloseDeliversEverythingThoughThePeerIsStillTalking(t *testing.T) {
	onBothDrivers(t, func(t *testing.T, connect func() (*net.TCPConn, *echo)) {
		conn, _ := connect()
		exchange(t, conn, "flood", "\x00")
		_, _ = conn.Write(make([]byte, 1<<20))
		if n, err := io.Copy(io.Discard, conn); err != nil || n != 16<<20-1 {
			t.Errorf("got %d bytes: %v", n, err)
		}
	})
}
