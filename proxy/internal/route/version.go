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
	v, due, next := codec.Version(a.detected.Load()), a.recheckAt.Load(), time.Now().Add(recheckPause)
	if v == 0 || v == codec.V5 || !time.Now().Before(*due) && a.recheckAt.CompareAndSwap(due, &next) {
		return codec.V5
	}
	return v
}

// Learn records the version in which the broker has answered.
func (a *Address) Learn(v codec.Version) {
	a.recheckAt.Store(new(time.Now().Add(recheckPause)))
	if a.detected.Swap(uint32(v)) != uint32(v) {
		a.pool.log.Info("detected the broker's protocol", "address", a.name, "protocol", v.String())
	}
}

func (a *Address) protocol() string {
	if v := codec.Version(a.detected.Load()); v != 0 && a.pool.cfg.Protocol == config.ProtocolAuto {
		return v.String()
	}
	return string(a.pool.cfg.Protocol)
}

// SpeaksV5 sends a bare MQTT 5 CONNECT of sluice's own. Callers at the same time share one.
func (a *Address) SpeaksV5(ctx context.Context) (bool, error) {
	modern, err, _ := a.probes.Do("", func() (any, error) { return a.probe(context.WithoutCancel(ctx)) })
	return modern.(bool), err
}

func (a *Address) probe(ctx context.Context) (bool, error) {
	conn, err := a.Dial(ctx, netip.AddrPort{}, netip.AddrPort{})
	if err != nil {
		return false, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(probeTime))
	hello := codec.Connect{Version: codec.V5, CleanStart: true, KeepAlive: 10, ClientID: []byte("sluiceprobe" + rand.Text()[:12])}
	if _, err := conn.Write(hello.Append(nil)); err != nil {
		return false, err
	}
	verdict, modern := readConnack(conn)
	if modern {
		if a.Learn(codec.V5); verdict.Code == 0 {
			_, _ = conn.Write((&codec.Notice{Type: codec.DISCONNECT}).Append(nil, codec.V5))
		}
	}
	return modern, nil
}

// readConnack reports whether what comes is an MQTT 5 CONNACK.
func readConnack(r io.Reader) (verdict codec.Connack, ok bool) {
	buffer := make([]byte, maxProbeRead)
	for n := 0; n < len(buffer); {
		more, err := r.Read(buffer[n:])
		n += more
		if h, short := codec.ReadHeader(buffer[:n]); short == nil && h.Size() <= n {
			ok = h.Type == codec.CONNACK && verdict.Decode(codec.V5, buffer[h.Len:h.Size()]) == nil
			return verdict, ok && (verdict.Code == 0 || verdict.Code >= 0x80)
		}
		if err != nil {
			break
		}
	}
	return verdict, false
}
