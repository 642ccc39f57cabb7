package transport

import (
	"net/netip"
	"slices"
	"strings"
)

// forwardedSource returns the client's address, given the peer's and the X-Forwarded-For lines of its request.
// Each proxy appends the address that it was reached from, and the client may have written anything before that.
// So the list is read from the right, and only for as long as the address at hand is a trusted one.
func forwardedSource(peer netip.AddrPort, lines []string, trusted []netip.Prefix) netip.AddrPort {
	source := peer
	for _, entry := range slices.Backward(strings.Split(strings.Join(lines, ","), ",")) {
		entry = strings.TrimSpace(entry)
		if entry == "" {
			continue
		}
		earlier, ok := parseForwarded(entry)
		if !ok || !isTrusted(source, trusted) {
			break
		}
		source = earlier
	}
	return source
}

// parseForwarded reads an address. Most proxies leave out the port, which is then 0.
func parseForwarded(entry string) (netip.AddrPort, bool) {
	source, err := netip.ParseAddrPort(entry)
	address := source.Addr()
	if err != nil {
		address, err = netip.ParseAddr(strings.Trim(entry, "[]"))
	}
	return netip.AddrPortFrom(address.Unmap().WithZone(""), source.Port()), err == nil
}

func isTrusted(peer netip.AddrPort, trusted []netip.Prefix) bool {
	address := peer.Addr().WithZone("")
	return slices.ContainsFunc(trusted, func(p netip.Prefix) bool { return p.Contains(address) })
}
