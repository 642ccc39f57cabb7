package mqtttest

import (
	"context"
	"net"
	"sync"

	"github.com/mqtt-sluice/sluice/codec"
)

// Serve handles each connection to a new loopback port, and returns its address. At the cleanup
// every connection is closed, ctx ends and the handlers are waited for.
func Serve(t T, handle func(ctx context.Context, conn net.Conn)) string {
	t.Helper()
	port, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	var handlers sync.WaitGroup
	handlers.Go(func() {
		for {
			conn, err := port.Accept()
			if err != nil {
				return
			}
			handlers.Go(func() {
				defer conn.Close()
				cancelClose := context.AfterFunc(ctx, func() { _ = conn.Close() })
				defer cancelClose()
				handle(ctx, conn)
			})
		}
	})
	t.Cleanup(func() {
		stop()
		_ = port.Close()
		handlers.Wait()
	})
	return port.Addr().String()
}

// Welcome accepts a client, whoever it is, and returns the broker's end and the client's identifier.
func Welcome(conn net.Conn) (p *Peer, clientID string, ok bool) {
	p = &Peer{Conn: conn}
	in, err := p.Next()
	if err != nil {
		return nil, "", false
	}
	var hello codec.Connect
	err = hello.Decode(in.Body)
	if err != nil {
		return nil, "", false
	}
	p.Version = hello.Version
	p.Queue(new(codec.Connack).Append(nil, p.Version))
	err = p.Flush()
	return p, string(hello.ClientID), err == nil
}

// Sink starts a broker that acknowledges everything and delivers nothing. see, which may be nil, is shown
// each message before its ack, and stalls that connection for as long as it takes.
func Sink(t T, see func(ctx context.Context, clientID string, m *codec.Publish)) string {
	t.Helper()
	return Serve(t, func(ctx context.Context, conn net.Conn) {
		p, clientID, ok := Welcome(conn)
		if !ok {
			return
		}
		if see == nil {
			p.Receive(nil)
			return
		}
		p.Receive(func(m *codec.Publish) { see(ctx, clientID, m) })
	})
}
