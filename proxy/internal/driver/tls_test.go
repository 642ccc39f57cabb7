package driver

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/internal/certs"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/rawconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/tlsconn"
)

// tlsEcho is a port whose connections echo over TLS.
type tlsEcho struct {
	t      *testing.T
	driver *Driver
	port   net.Listener
	server *tls.Config
	client *tls.Config
	caFile string
}

func overTLS(t *testing.T, test func(t *testing.T, s *tlsEcho)) {
	ca := mqtttest.NewAuthority(t)
	cert := ca.Issue(t, "127.0.0.1", time.Hour)
	server, err := certs.Config(cert.File, cert.KeyFile, "")
	mqtttest.Check(t, err)
	for name, eventLoops := range map[string]bool{"event loop": true, "goroutines": false} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			t.Run(name+", "+tls.VersionName(version), func(t *testing.T) {
				d, err := New(time.Now(), eventLoops)
				mqtttest.Check(t, err)
				t.Cleanup(d.Close)
				port, err := rawconn.Listen("127.0.0.1:0")
				mqtttest.Check(t, err)
				defer port.Close()
				client := ca.Trust(t, nil)
				client.MaxVersion = version
				test(t, &tlsEcho{t: t, driver: d, port: port, server: server, client: client, caFile: ca.File})
			})
		}
	}
}

// serveOne does the next client's handshake, and hands it to the driver.
func (s *tlsEcho) serveOne() *echo {
	raw, err := s.port.Accept()
	mqtttest.Check(s.t, err)
	conn := tlsconn.Server(raw, s.server)
	mqtttest.Check(s.t, conn.Handshake())
	e := &echo{done: make(chan struct{})}
	s.driver.Serve(conn, nil, e)
	return e
}

// corked keeps what is written to it while the cork is in.
type corked struct {
	net.Conn
	cork bool
	kept []byte
}

func (c *corked) Write(b []byte) (int, error) {
	if !c.cork {
		return c.Conn.Write(b)
	}
	c.kept = append(c.kept, b...)
	return len(b), nil
}

// records returns what a client's writes come to on the wire, without sending it.
func (c *corked) records(write func()) []byte {
	c.cork = true
	c.kept = nil
	write()
	c.cork = false
	return c.kept
}

func (s *tlsEcho) dial() (*tls.Conn, *corked) {
	raw, err := net.Dial("tcp", s.port.Addr().String())
	mqtttest.Check(s.t, err)
	s.t.Cleanup(func() { _ = raw.Close() })
	mqtttest.Check(s.t, raw.SetDeadline(time.Now().Add(mqtttest.Patience)))
	wire := &corked{Conn: raw}
	return tls.Client(wire, s.client), wire
}

func (s *tlsEcho) connect() (*tls.Conn, *corked, *echo) {
	conn, wire := s.dial()
	shaken := make(chan error)
	go func() { shaken <- conn.Handshake() }()
	e := s.serveOne()
	mqtttest.Check(s.t, <-shaken)
	return conn, wire, e
}

func TestRecordsMayBeCutAtAnyByte(t *testing.T) {
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		conn, wire, _ := s.connect()
		neighbour, _, _ := s.connect()
		for cut := 0; cut < 60; cut++ {
			// The echo of the first record shows that the cut of the others has been read.
			first := wire.records(func() { _, _ = io.WriteString(conn, "first") })
			others := wire.records(func() {
				_, _ = io.WriteString(conn, "and the second")
				_, _ = io.WriteString(conn, "and the third")
			})
			_, _ = wire.Write(append(first, others[:cut]...))
			exchange(t, conn, "", "first")
			exchange(t, neighbour, "shares the buffers", "shares the buffers")
			_, _ = wire.Write(others[cut:])
			exchange(t, conn, "", "and the secondand the third")
		}
	})
}

func TestLargeRecordsInPiecesOfAnySizeArriveWhole(t *testing.T) {
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		conn, wire, _ := s.connect()
		sent := bytes.Repeat([]byte("0123456789"), 200_000)
		records := wire.records(func() { _, _ = conn.Write(sent) })
		go func() {
			random := rand.New(rand.NewPCG(1, 2))
			for len(records) > 0 {
				n := min(1+random.IntN(1<<random.IntN(17)), len(records))
				_, _ = wire.Conn.Write(records[:n]) // a failure shows in what is read
				records = records[n:]
			}
		}()
		got := make([]byte, len(sent))
		if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, sent) {
			t.Errorf("the echo differs: %v", err)
		}
	})
}

// lastFlight keeps all that a client writes after its ClientHello.
type lastFlight struct{ *corked }

func (l lastFlight) Write(b []byte) (int, error) {
	defer func() { l.cork = true }()
	return l.corked.Write(b)
}

func TestWhatTheHandshakeReadAheadIsDelivered(t *testing.T) {
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		if s.client.MaxVersion != tls.VersionTLS13 {
			return // before 1.3 the server has the last word, so nothing can come with the client's
		}
		_, wire := s.dial()
		conn := tls.Client(lastFlight{wire}, s.client)
		sent := make(chan error)
		go func() {
			_, err := io.WriteString(conn, "with the handshake")
			if err == nil {
				_, err = wire.Conn.Write(wire.kept)
			}
			sent <- err
		}()
		s.serveOne()
		mqtttest.Check(t, <-sent)
		exchange(t, conn, "", "with the handshake")
	})
}

func TestCloseNotifyEndsTheInputAfterItsDataAndIsAnswered(t *testing.T) {
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		conn, wire, e := s.connect()
		last := wire.records(func() {
			_, _ = io.WriteString(conn, "last words")
			_ = conn.CloseWrite()
		})
		mqtttest.Check(t, wire.SetDeadline(time.Now().Add(mqtttest.Patience))) // CloseWrite has ended the time for writing
		_, _ = wire.Write(last)
		watched := &eofWatcher{Conn: wire.Conn}
		wire.Conn = watched
		if got, err := io.ReadAll(conn); err != nil || string(got) != "last words" || watched.sawEOF {
			t.Errorf("got %q and %v; the socket closed without close_notify: %v", got, err, watched.sawEOF)
		}
		<-e.done
	})
}

type eofWatcher struct {
	net.Conn
	sawEOF bool
}

func (c *eofWatcher) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.sawEOF = c.sawEOF || errors.Is(err, io.EOF)
	return n, err
}

func TestADamagedRecordEndsOnlyItsOwnConnection(t *testing.T) {
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		conn, wire, e := s.connect()
		neighbour, _, _ := s.connect()
		record := wire.records(func() { _, _ = io.WriteString(conn, "damaged") })
		record[len(record)-1] ^= 1
		_, _ = wire.Write(record)
		if got, err := io.ReadAll(conn); len(got) > 0 || err == nil || !strings.Contains(err.Error(), "bad record MAC") {
			t.Errorf("got %q and %v", got, err)
		}
		<-e.done
		exchange(t, neighbour, "hello", "hello")
	})
}

func TestATLSPeerThatStopsReadingIsPushedBackAndGetsEveryByte(t *testing.T) {
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		conn, _, e := s.connect()
		sent := bytes.Repeat([]byte("0123456789"), 2<<20)
		go func() { _, _ = conn.Write(sent) }()
		mqtttest.Eventually(t, "a full socket", func() bool { return e.unsent.Load() > 0 })
		neighbour, _, _ := s.connect()
		exchange(t, neighbour, "hello", "hello")
		if unsent := e.unsent.Load(); unsent > 1<<20 {
			t.Errorf("%d bytes are unsent", unsent)
		}
		got := make([]byte, len(sent))
		if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, sent) {
			t.Errorf("the echo differs: %v", err)
		}
	})
}

// Go's client cannot ask for a key update, and OpenSSL's does for a line with a K.
func TestAKeyUpdateIsAnswered(t *testing.T) {
	openssl := mqtttest.Program(t, "openssl")
	overTLS(t, func(t *testing.T, s *tlsEcho) {
		if s.client.MaxVersion != tls.VersionTLS13 {
			return // only 1.3 has them
		}
		cmd := exec.CommandContext(t.Context(), openssl, "s_client", "-tls1_3", "-msg", "-CAfile", s.caFile, "-connect", s.port.Addr().String())
		keyboard, err := cmd.StdinPipe()
		mqtttest.Check(t, err)
		screen, err := cmd.StdoutPipe()
		mqtttest.Check(t, err)
		cmd.Stderr = cmd.Stdout
		mqtttest.Check(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it by then
		giveUp := time.AfterFunc(mqtttest.Patience, func() { _ = cmd.Process.Kill() })
		defer giveUp.Stop()
		s.serveOne()
		lines := bufio.NewScanner(screen)
		await := func(start, end string) {
			for lines.Scan() {
				if strings.HasPrefix(lines.Text(), start) && strings.HasSuffix(lines.Text(), end) {
					return
				}
			}
			t.Fatalf("OpenSSL never said %s%s", start, end)
		}
		for range 3 {
			_, _ = io.WriteString(keyboard, "K\n")
			await("KEYUPDATE", "")
			_, _ = io.WriteString(keyboard, "under new keys\n")
			await("<<< TLS 1.3, Handshake", "KeyUpdate")
			await("under new keys", "")
		}
	})
}
