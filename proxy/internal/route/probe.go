package route

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
)

const (
	maxProbeRead = 64 << 10

	// The codes with which a CONNACK refuses the version, in 3.x and in MQTT 5.
	codeOldBadVersion = 0x01
	codeBadVersion    = 0x84
	// firstV5Refusal is the lowest code with which MQTT 5 refuses. 3.x refuses with 1 to 5.
	firstV5Refusal = 0x80
)

var errClosed = errors.New("closed without a CONNACK")

// probe sends a minimal CONNECT of sluice's own, and reports whether the broker's CONNACK shows that it speaks
// that version. The error is errClosed if the broker closed, or sent something else.
func (a *Address) probe(ctx context.Context, v codec.Version, patience time.Duration) (speaks bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := a.open(ctx, netip.AddrPort{}, netip.AddrPort{}, nil)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })

	id := a.sendProbe(conn, v)
	body, answered := readConnack(conn)
	_, stayedAway := a.probeIDs.LoadAndDelete(id)
	switch {
	case !stayedAway:
		return false, fmt.Errorf("%s: %w", a.name, errLoop)
	case !answered && ctx.Err() != nil:
		return false, fmt.Errorf("%s: no answer to a probe: %w", a.name, ctx.Err())
	}
	a.observe(func(h *health) { h.probeCameBack = false })
	if !answered {
		return false, errClosed
	}
	a.traffic.NoteAnswer(0)

	var connack codec.Connack
	err = connack.Decode(v, body)
	if err != nil {
		return false, nil //nolint:nilerr // it is a CONNACK of another version
	}
	if connack.Code == 0 {
		sendDisconnect(conn, v)
	}
	return provesVersion(connack.Code, v), nil
}

// sendProbe writes a probe's CONNECT and returns its client identifier, which the caller must take out of probeIDs.
func (a *Address) sendProbe(w io.Writer, v codec.Version) (id string) {
	id = "sluiceprobe" + rand.Text()[:12]
	a.probeIDs.Store(id, nil)
	connect := codec.Connect{Version: v, CleanStart: true, KeepAlive: 10, ClientID: []byte(id)}
	_, _ = w.Write(connect.Append(nil)) // if this fails, so does the read of the answer
	return id
}

func sendDisconnect(w io.Writer, v codec.Version) {
	disconnect := codec.Notice{Type: codec.DISCONNECT}
	_, _ = w.Write(disconnect.Append(nil, v))
}

// provesVersion reports whether a CONNACK's code is one that a broker gives if it speaks v.
func provesVersion(code byte, v codec.Version) bool {
	switch {
	case code == codeOldBadVersion, code == codeBadVersion:
		return false
	case v == codec.V5:
		return code == 0 || code >= firstV5Refusal
	}
	return true
}

// readConnack reads one packet, and returns its body if it is a CONNACK.
func readConnack(r io.Reader) (body []byte, ok bool) {
	buffer := make([]byte, maxProbeRead)
	for n := 0; n < len(buffer); {
		more, readErr := r.Read(buffer[n:])
		n += more
		h, headerErr := codec.ReadHeader(buffer[:n])
		if headerErr == nil && h.Size() <= n {
			return buffer[h.Len:h.Size()], h.Type == codec.CONNACK
		}
		if readErr != nil {
			break
		}
	}
	return nil, false
}
