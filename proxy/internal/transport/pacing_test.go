package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/internal/mqtttest"
)

func TestAStormOfHandshakesComputesOnlyOneForEachCoreAndSilentOnesHoldNone(t *testing.T) {
	ca := mqtttest.NewAuthority(t)
	cert := ca.Issue(t, "127.0.0.1", time.Hour)
	trust := ca.Trust(t, nil)
	now := time.Now() // the fake clock is years behind the certificate
	trust.Time = func() time.Time { return now }
	synctest.Test(t, func(t *testing.T) {
		a, err := NewAcceptor(config.Listener{TLS: &config.ListenerTLS{CertFile: cert.File, KeyFile: cert.KeyFile}})
		mqtttest.Check(t, err)
		cores := runtime.GOMAXPROCS(0)
		var computing, succeeded atomic.Int32
		finish := make(chan struct{})
		a.tls.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
			computing.Add(1)
			<-finish
			return nil, nil
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var ends sync.WaitGroup
		arrive := func(speak func(net.Conn)) {
			near, far := net.Pipe()
			ends.Go(func() { speak(far) })
			ends.Go(func() {
				if a.Open(ctx, &Client{Conn: near}, func(int) {}) == nil {
					succeeded.Add(1)
				}
			})
		}
		for range 2 * cores {
			halfHello := append([]byte{0x16, 3, 1, 1, 0}, bytes.Repeat([]byte{1}, 10)...)
			arrive(func(conn net.Conn) { _, _ = conn.Write(halfHello) })
		}
		synctest.Wait()
		for range 10 * cores {
			arrive(func(conn net.Conn) { _ = tls.Client(conn, trust).Handshake() })
		}
		synctest.Wait()
		if n := int(computing.Load()); n != cores {
			t.Errorf("%d handshakes are computing on %d cores", n, cores)
		}
		close(finish)
		ends.Wait()
		if n := int(succeeded.Load()); n != 10*cores {
			t.Errorf("%d of %d handshakes succeeded", n, 10*cores)
		}
	})
}
