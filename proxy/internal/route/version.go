package route

import (
	"context"
	"crypto/rand"
	"io"
	"net/netip"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/config"
)

const (
	// recheckPause is how long a broker is taken to be old before one client tries MQTT 5 again.
	recheckPause = 5 * time.Minute
	probeTime    = 5 * time.Second
	maxProbeRead = 64 << 10
)

// Newest returns the newest version to try for the next client.
func (a *Address) Newest() codec.Version {
	switch a.pool.cfg.Protocol {
	case config.Protocol31:
		return codec.V31
	case config.Protocol311:
		return codec.V311
	case config.Protocol5:
		return codec.V5
	}
	detected := codec.Version(a.detected.Load())
	if detected == 0 || detected == codec.V5 {
		return codec.V5
	}
	recheck := a.claimRecheck()
	if recheck {
		return codec.V5
	}
	return detected
}

// claimRecheck reports whether it is time to try MQTT 5 again, and if so sets the next time.
// Of several callers at once, only one gets true.
func (a *Address) claimRecheck() bool {
	due := a.recheckAt.Load()
	now := time.Now()
	if now.Before(*due) {
		return false
	}
	next := now.Add(recheckPause)
	return a.recheckAt.CompareAndSwap(due, &next)
}

// Learn records the version in which the broker has answered.
func (a *Address) Learn(v codec.Version) {
	a.recheckAt.Store(new(time.Now().Add(recheckPause)))
	previous := codec.Version(a.detected.Swap(uint32(v)))
	if previous != v {
		a.pool.log.Info("detected the broker's protocol", "address", a.name, "protocol", v.String())
	}
}

func (a *Address) protocol() string {
	if v := codec.Version(a.detected.Load()); v != 0 && a.pool.cfg.Protocol == config.ProtocolAuto {
		return v.String()
	}
	return string(a.pool.cfg.Protocol)
}

// SpeaksV5 probes the broker with a minimal MQTT 5 CONNECT of sluice's own. Concurrent callers share one probe.
func (a *Address) SpeaksV5(ctx context.Context) (bool, error) {
	isV5, err, _ := a.probes.Do("", func() (any, error) { return a.probe(context.WithoutCancel(ctx)) })
	return isV5.(bool), err
}

func (a *Address) probe(ctx context.Context) (bool, error) {
	conn, err := a.Dial(ctx, netip.AddrPort{}, netip.AddrPort{})
	if err != nil {
		return false, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(probeTime))
	connect := codec.Connect{Version: codec.V5, CleanStart: true, KeepAlive: 10, ClientID: []byte("sluiceprobe" + rand.Text()[:12])}
	if _, err := conn.Write(connect.Append(nil)); err != nil {
		return false, err
	}
	connack, isV5 := readConnack(conn)
	if !isV5 {
		return false, nil
	}
	a.Learn(codec.V5)
	if connack.Code == 0 {
		disconnect := codec.Notice{Type: codec.DISCONNECT}
		_, _ = conn.Write(disconnect.Append(nil, codec.V5))
	}
	return true, nil
}

// readConnack reads one packet, and reports whether it is an MQTT 5 CONNACK.
func readConnack(r io.Reader) (connack codec.Connack, isV5 bool) {
	buffer := make([]byte, maxProbeRead)
	for n := 0; n < len(buffer); {
		more, readErr := r.Read(buffer[n:])
		n += more
		h, headerErr := codec.ReadHeader(buffer[:n])
		if headerErr == nil && h.Size() <= n {
			if h.Type != codec.CONNACK {
				return connack, false
			}
			err := connack.Decode(codec.V5, buffer[h.Len:h.Size()])
			hasV5Code := connack.Code == 0 || connack.Code >= 0x80 // a 3.x broker refuses with 1 to 5
			return connack, err == nil && hasV5Code
		}
		if readErr != nil {
			break
		}
	}
	return connack, false
}
