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

// readProxyHeader takes the client's addresses from a PROXY header, if one comes.
func (a *Acceptor) readProxyHeader(c *Client, in *bufio.Reader) error {
	if err := awaitByte(in); err != nil {
		return err
	}
	if !startsWithProxyHeader(in) {
		return nil
	}
	if a.cfg.ProxyProtocol == nil {
		return errors.New("a PROXY header, and this listener has no proxy_protocol block")
	}
	peer := c.Source.Addr().WithZone("")
	trusted := slices.ContainsFunc(a.cfg.ProxyProtocol.Trusted, func(p netip.Prefix) bool { return p.Contains(peer) })
	if !trusted {
		return errors.New("a PROXY header from a peer that is not trusted")
	}
	bufferFirstLine(in)
	header, err := proxyproto.Read(in)
	if err != nil {
		return fmt.Errorf("PROXY header: %w", err)
	}
	if source, local, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		c.Source = addrPort(source)
		c.Local = addrPort(local)
	}
	return nil
}

// startsWithProxyHeader needs one byte to be buffered. It waits for more only if that byte begins the
// signature of either version, which the first byte of an MQTT, TLS or WebSocket client never does.
func startsWithProxyHeader(in *bufio.Reader) bool {
	first, _ := in.Peek(1)
	if first[0] != proxyproto.SIGV1[0] && first[0] != proxyproto.SIGV2[0] {
		return false
	}
	start, _ := in.Peek(len(proxyproto.SIGV1))
	return bytes.Equal(start, proxyproto.SIGV1) || bytes.HasPrefix(proxyproto.SIGV2, start)
}

// bufferFirstLine waits for the first newline. The library wants a version 1 header in one read, which TCP
// does not promise. A version 2 header has a newline as its second byte.
func bufferFirstLine(in *bufio.Reader) {
	for n := 1; n <= maxV1Header; n++ {
		line, err := in.Peek(n)
		if err != nil || line[n-1] == '\n' {
			return
		}
	}
}

// WriteProxyHeader sends a broker the client's addresses in a version 2 header.
// Without a source, the header says that the connection is sluice's own.
func WriteProxyHeader(w io.Writer, source, local netip.AddrPort) error {
	header := &proxyproto.Header{Version: 2, Command: proxyproto.LOCAL, TransportProtocol: proxyproto.UNSPEC}
	if source.IsValid() {
		header = proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(source), net.TCPAddrFromAddrPort(local))
	}
	_, err := header.WriteTo(w)
	return err
}
