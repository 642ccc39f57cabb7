package transport

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"

	"github.com/pires/go-proxyproto"
)

// maxV1Header is the longest that a version 1 header may be.
const maxV1Header = 107

// readProxyHeader takes the client's addresses from a PROXY header, if one comes. No MQTT, TLS or WebSocket
// client starts with the first byte of either version.
func (a *Acceptor) readProxyHeader(c *Client, in *bufio.Reader) error {
	if err := awaitByte(in); err != nil {
		return err
	}
	first, _ := in.Peek(1)
	if first[0] != proxyproto.SIGV1[0] && first[0] != proxyproto.SIGV2[0] {
		return nil
	}
	if start, _ := in.Peek(len(proxyproto.SIGV1)); !bytes.Equal(start, proxyproto.SIGV1) && !bytes.HasPrefix(proxyproto.SIGV2, start) {
		return nil
	}
	switch p := a.cfg.ProxyProtocol; {
	case p == nil:
		return errors.New("a PROXY header, and this listener has no proxy_protocol block")
	case !slices.ContainsFunc(p.Trusted, func(p netip.Prefix) bool { return p.Contains(c.Source.Addr().WithZone("")) }):
		return errors.New("a PROXY header from a peer that is not trusted")
	}
	// The library wants a version 1 header in one read, which TCP does not promise.
	for n := 1; n <= maxV1Header; n++ {
		if line, err := in.Peek(n); err != nil || line[n-1] == '\n' {
			break
		}
	}
	header, err := proxyproto.Read(in)
	if err != nil {
		return fmt.Errorf("PROXY header: %w", err)
	}
	if source, local, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		c.Source, c.Local = addrPort(source), addrPort(local)
	}
	return nil
}

// WriteProxyHeader tells a broker, in version 2, whose connection follows. Without a source it is sluice's own.
func WriteProxyHeader(w io.Writer, source, local netip.AddrPort) error {
	header := &proxyproto.Header{Version: 2, Command: proxyproto.LOCAL, TransportProtocol: proxyproto.UNSPEC}
	if source.IsValid() {
		header = proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(source), net.TCPAddrFromAddrPort(local))
	}
	_, err := header.WriteTo(w)
	return err
}
