package test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// openSocket returns a connection that is closed at the cleanup.
func openSocket(t *testing.T, address string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	Check(t, conn.SetDeadline(time.Now().Add(Patience)))
	return conn
}

func ping(t *testing.T, p *Peer) {
	t.Helper()
	p.Queue([]byte{0xc0, 0})
	p.Expect(t, codec.PINGRESP)
}

const noConnectTimeout = "connect_timeout = \"1h\"\n"

func TestSocketsThatNeverFinishMakeRoomAndAQueueingClientKeepsItsPlace(t *testing.T) {
	t.Parallel()
	halfConnect := append(codec.Header{Type: codec.CONNECT, Remaining: 250 << 10}.Append(nil), make([]byte, 130<<10)...)
	for name, c := range map[string]struct {
		listener, descriptors string
		sockets               int
		says                  []byte
		setting               string
	}{
		"silent":              {"", "128", 200, nil, "ulimit -n"},
		"half a CONNECT":      {"", "1024", 20, halfConnect, "memory_limit"},
		"half a PROXY header": {`proxy_protocol { trusted = ["127.0.0.0/8"] }`, "1024", 200, []byte("PROXY TCP4"), "memory_limit"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address, callers := manualBroker(t)
			cfg := legacy(address, "")
			cfg.Top = `memory_limit = "8MiB"`
			cfg.Listener = noConnectTimeout + c.listener
			s := StartSluice(t, cfg, "sh", "-c", "ulimit -n "+c.descriptors+` && GOMAXPROCS=2 exec "$0" "$@"`, binary(t, checked))
			waiting := call(t, s, Hello(codec.V5, "waiting"))
			unanswered := await(t, "a dial", callers)
			for range c.sockets {
				_, _ = openSocket(t, s.Address).Write(c.says) // it may be shed in the middle
			}
			s.AwaitLog("reason=crowded_out", c.setting)
			connectBoth(t, s, callers, Hello(codec.V5, "newcomer"))
			unanswered.answer(t, 0)
			same(t, "the answer to the oldest socket of all", waiting.Expect(t, codec.CONNACK).Body[1], 0)
		})
	}
}

func TestTheAdminPortAnswersWhenClientsHaveEveryDescriptor(t *testing.T) {
	t.Parallel()
	prlimit := Program(t, "prlimit")
	pidFile := WriteFile(t, "pid", "")
	s := StartSluice(t, legacy(Sink(t, nil), ""), "sh", "-c", `echo $$ > "$0" && exec "$@"`, pidFile, binary(t, checked))
	var clients []*Peer
	for _, id := range numbers(60) {
		clients = append(clients, Dial(t, s.Address, Hello(codec.V311, id)))
	}
	pid, err := os.ReadFile(pidFile)
	Check(t, err)
	output(t, prlimit, "--pid", strings.TrimSpace(string(pid)), "--nofile=100:100")
	for range 30 {
		openSocket(t, s.Address)
		openSocket(t, s.Admin)
	}
	Eventually(t, "an answer from /healthz", func() bool {
		conn := openSocket(t, s.Admin)
		_, _ = fmt.Fprint(conn, "GET /healthz HTTP/1.0\r\nHost: localhost\r\n\r\n")
		answer, _ := io.ReadAll(conn)
		return strings.Contains(string(answer), "200 OK")
	})
	for _, p := range clients {
		ping(t, p)
	}
}

func TestOnlyAClientWithoutAKeepAliveIsProbed(t *testing.T) {
	t.Parallel()
	ca := NewAuthority(t)
	for name, listener := range map[string]string{"TCP": "", "TLS": ca.Issue(t, "127.0.0.1", time.Hour).Block("")} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := legacy(Sink(t, nil), "")
			c.Listener = listener
			s := start(t, c)
			for _, keepAlive := range []uint16{0, 65535} {
				conn := openSocket(t, s.Address)
				if listener != "" {
					trust := ca.Trust(t, nil)
					trust.ServerName = "127.0.0.1"
					conn = tls.Client(conn, trust)
				}
				hello := Hello(codec.V311, fmt.Sprint(keepAlive))
				hello.KeepAlive = keepAlive
				p, err := Greet(conn, hello)
				Check(t, err)
				ping(t, p)
				want := map[uint16]string{0: probeTimer, 65535: noTimer}[keepAlive]
				Eventually(t, "TCP timer "+want, func() bool { return tcpTimer(t, conn) == want })
			}
		})
	}
}

// The kinds of timer in Linux's table of sockets.
const (
	noTimer    = "00"
	probeTimer = "02"
)

// tcpTimer returns the timer that runs at the far end of a loopback connection.
func tcpTimer(t *testing.T, conn net.Conn) string {
	table, err := os.ReadFile("/proc/net/tcp")
	if err != nil {
		Missing(t, "/proc/net/tcp")
	}
	hasPort := func(field string, a net.Addr) bool {
		return strings.HasSuffix(field, fmt.Sprintf(":%04X", a.(*net.TCPAddr).Port))
	}
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if hasPort(fields[1], conn.RemoteAddr()) && hasPort(fields[2], conn.LocalAddr()) {
			return fields[5][:2]
		}
	}
	return ""
}
