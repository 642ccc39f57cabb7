package transport

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"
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
	if !isTrusted(c.Source, a.cfg.ProxyProtocol.Trusted) {
		return errors.New("a PROXY header from a peer that is not trusted")
	}
	line := bufferFirstLine(in)
	if source, local, ok := parseMixedLine(string(line)); ok {
		c.Source = source
		c.Local = local
		_, err := in.Discard(len(line))
		return err
	}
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

// bufferFirstLine waits for the first newline, and returns the line without consuming it. The library wants
// a version 1 header in one read, which TCP does not promise. A version 2 header has a newline as its second byte.
func bufferFirstLine(in *bufio.Reader) []byte {
	for n := 1; n <= maxV1Header; n++ {
		line, err := in.Peek(n)
		if err != nil || line[n-1] == '\n' {
			return line
		}
	}
	return nil
}

// parseMixedLine reads a version 1 header with one IPv4 and one IPv6 address. The specification forbids that, but nginx
// writes it when it has taken the client's address from a proxy before it. The library's switch for
// this covers only TCP6, and is a global variable, which would also affect a program that embeds sluice.
func parseMixedLine(line string) (source, local netip.AddrPort, ok bool) {
	line, whole := strings.CutSuffix(line, "\r\n")
	fields := strings.Split(line, " ")
	if !whole || len(fields) != 6 || fields[0] != "PROXY" {
		return source, local, false
	}
	source, sourceErr := netip.ParseAddrPort(net.JoinHostPort(fields[2], fields[4]))
	local, localErr := netip.ParseAddrPort(net.JoinHostPort(fields[3], fields[5]))
	isTCP := fields[1] == "TCP4" || fields[1] == "TCP6"
	wellFormed := sourceErr == nil && localErr == nil && !strings.Contains(line, "%") // a zone could be any text
	mixed := source.Addr().Is4() != local.Addr().Is4()
	return unmapped(source), unmapped(local), isTCP && wellFormed && mixed
}

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// ProxyField is something that a version 2 header says of a client besides its addresses.
type ProxyField = proxyproto.TLV

// ProxyFields returns the SSL field that tells a broker of the certificate, or nothing if c is nil.
func (c *Certificate) ProxyFields() []ProxyField {
	if c == nil {
		return nil
	}
	version := strings.Replace(tls.VersionName(c.tlsVersion), "TLS ", "TLSv", 1)
	version = strings.TrimSuffix(version, ".0") // readers expect OpenSSL's names, and its first is "TLSv1"
	ssl := tlvparse.PP2SSL{
		Client: tlvparse.PP2_BITFIELD_CLIENT_SSL | tlvparse.PP2_BITFIELD_CLIENT_CERT_SESS,
		Verify: 0, // which stands for verified
		TLV:    []proxyproto.TLV{{Type: proxyproto.PP2_SUBTYPE_SSL_VERSION, Value: []byte(version)}},
	}
	if !c.resumed {
		ssl.Client |= tlvparse.PP2_BITFIELD_CLIENT_CERT_CONN
	}
	if c.CommonName != "" {
		ssl.TLV = append(ssl.TLV, proxyproto.TLV{Type: proxyproto.PP2_SUBTYPE_SSL_CN, Value: []byte(c.CommonName)})
	}
	field, _ := ssl.Marshal() // it fails only for a value of 64 KiB, far above maxCommonName
	return []ProxyField{field}
}

// WriteProxyHeader sends a broker the client's addresses, and any more fields, in a version 2 header.
// Without a source, the connection is sluice's own.
func WriteProxyHeader(w io.Writer, source, local netip.AddrPort, fields []ProxyField) error {
	if !source.IsValid() {
		return WriteOwnProxyHeader(w)
	}
	header := proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(source), net.TCPAddrFromAddrPort(local))
	if err := header.SetTLVs(fields); err != nil {
		return err
	}
	_, err := header.WriteTo(w)
	return err
}

// WriteOwnProxyHeader sends a broker the header which says that a connection is sluice's own.
func WriteOwnProxyHeader(w io.Writer) error {
	header := &proxyproto.Header{Version: 2, Command: proxyproto.LOCAL, TransportProtocol: proxyproto.UNSPEC}
	_, err := header.WriteTo(w)
	return err
}
