package proxy

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/internal/plaintext"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
	"github.com/mqtt-sluice/sluice/proxy/internal/transport"
)

// host is the world around one session. It chooses the client's policy, and hands each of the session's
// requests to the service that deals with it. It implements session.Host and memory.Holder.
type host struct {
	// Fixed from the start.
	services      *services
	listener      *endpoint
	link          driver.Link
	session       *session.Session
	source, local netip.AddrPort
	arrived       time.Duration
	certificate   *transport.Certificate // nil without a client certificate

	// Touched only during events.
	client    policy.Client
	policy    *policy.Policy
	place     *place           // nil once the broker has accepted the client
	entry     *admission.Entry // nil until the CONNECT, and for a client that is barred
	watch     brokerWatch
	heldBytes int    // as the memory keeper last heard
	ticket    uint64 // for the session's record, once it has been written

	choseProbe   bool // TCP keepalive has been turned on, or is not needed
	loggedCutOff bool
}

// identified reports whether the CONNECT has been read.
func (h *host) identified() bool { return h.policy != nil }

// registered reports whether the client has been let on to the gate.
func (h *host) registered() bool { return h.entry != nil }

// clientID is the identifier at the broker, or the CONNECT's own if it is not to go there.
func (h *host) clientID() string {
	if h.registered() {
		return h.entry.ID()
	}
	return h.client.ID
}

// CertifiedUsername implements session.Host. With username_from_cert, the handshake has refused every client without such a name.
func (h *host) CertifiedUsername() string {
	if !h.listener.cfg.UsernameFromCert {
		return ""
	}
	return h.certificate.CommonName
}

// Identify implements session.Host.
func (h *host) Identify(connect *codec.Connect, clientID string) (environment.Settings, session.Refusal) {
	h.client.Username = string(connect.Username)
	if len(connect.ClientID) > 0 {
		h.client.ID = clientID
	}
	settings := h.chooseSettings()
	h.countConnect()
	// A barred client is kept from the gate, where it could supersede or delay a connection with the same identifier.
	refusal := h.checkBars()
	if refusal.Reason == reason.None {
		h.register(connect, clientID)
	}
	if h.services.traces.Watched() {
		h.retrace()
	}
	return settings, refusal
}

func (h *host) register(connect *codec.Connect, clientID string) {
	var credentials []byte
	if h.certificate != nil {
		credentials = append(credentials, h.certificate.Sum[:]...)
	}
	credentials = fmt.Appendf(credentials, "%q %q %q", h.client.Listener, connect.Username, connect.Password)
	client := admission.Client{
		ID:          clientID,
		Upstream:    h.listener.upstream.cfg.Name,
		Username:    h.client.Username,
		Credentials: admission.HashCredentials(credentials),
		Proven:      len(connect.Password) > 0 || h.certificate != nil,
		Resumes:     !connect.CleanStart,
		Source:      h.source,
		Arrival:     h.place.Number(),
	}
	h.entry = h.services.gate.Register(h.link, h.session, client)
}

// chooseSettings chooses the connection's policy from the current configuration.
func (h *host) chooseSettings() environment.Settings {
	current := h.services.setup.Load()
	u := h.listener.upstream
	if sameName := current.upstreams[u.cfg.Name]; sameName != nil {
		u = sameName
	}
	h.policy = current.cfg.Policies.Select(h.client)
	if h.services.drainBy.Load() != 0 {
		h.policy = withoutRates(h.policy)
	}
	return environment.Settings{Policy: h.policy, Upstream: u.cfg, Counters: h.counters()}
}

// reload returns the settings after a reload, and applies them to the shared limits.
func (h *host) reload() environment.Settings {
	settings := h.chooseSettings()
	h.entry.SetPolicy(h.client, h.policy)
	return settings
}

func (h *host) counters() *stats.Counters {
	return h.services.counters.For(h.policy.Name, h.link.Shard())
}

// Dial implements session.Host.
func (h *host) Dial(why handshake.Dial) {
	u := h.listener.upstream
	via := admission.Route{Brokers: u.brokers, Source: h.source, Local: h.local, Certificate: h.certificate, Records: h.services.records(u.cfg)}
	if why != handshake.DialFirst {
		h.entry.Redial(via, why)
		return
	}
	h.entry.Dial(shield.Applicant{Upstream: u.cfg.Name, Client: h.client, Policy: h.policy, Counters: h.counters()}, via, h.place.Socket)
}

// GaveUp implements session.Host.
func (h *host) GaveUp() { h.entry.LeaveQueue() }

// ConnectAnswered implements session.Host.
func (h *host) ConnectAnswered() { h.entry.Seat().ConnectAnswered() }

// Accepted implements session.Host.
func (h *host) Accepted(clientID string) (flow.Shared, bool) {
	shared, ok := h.entry.Accept(clientID, h.counters())
	if !ok {
		return nil, false
	}
	h.place.Accept()
	h.services.memory.Connected()
	h.place = nil
	h.countAcceptance()
	if h.client.ID == "" && h.services.traces.Watched() { // the broker may have assigned its identifier
		h.link.Post(func(*turn.Turn) { h.retrace() })
	}
	if log := h.services.log; log.IsDebug() {
		log.Debug("connection accepted", append(h.logFields(), "broker", h.entry.Address().String())...)
	}
	return shared, true
}

// Ending implements session.Host.
func (h *host) Ending(r reason.Reason, detail string) {
	h.recordClose(r, detail)
	switch {
	case r == reason.TakenOver:
		h.services.events.closed(r, detail, h.takeoverFields()...)
	case !r.Routine() || h.services.log.IsDebug():
		h.services.events.closed(r, detail, h.logFields()...)
	}
}

// takeoverFields names the connection in the log, and the newer one if that came through this sluice.
func (h *host) takeoverFields() []any {
	fields := h.logFields()
	if source, ok := h.entry.Successor(); ok {
		fields = append(fields, "new_source", source.String())
	}
	return fields
}

// logCutOff says what a closed connection has lost to a newer one.
func (h *host) logCutOff() {
	unflushed := h.session.Unflushed()
	if unflushed == 0 || h.loggedCutOff {
		return
	}
	h.loggedCutOff = true
	if _, succeeded := h.entry.Successor(); succeeded {
		fields := append(h.takeoverFields(), "unflushed", unflushed)
		h.services.events.warn(cutOff, "a newer connection with the same client identifier cut off messages that were still held", fields...)
	}
}

// chooseProbe turns TCP keepalive on for a client that has no MQTT keep-alive, as nothing else would show that it has vanished.
// Any other client is never probed: it may sleep through its keep-alive period, and is closed when that is over.
func (h *host) chooseProbe() {
	h.choseProbe = true
	if h.session.KeepAlive() == 0 {
		h.link.ProbeClient()
	}
}

// logFields names the connection in the log.
func (h *host) logFields() []any {
	fields := []any{"listener", h.client.Listener, "source", h.source.String()}
	if !h.identified() {
		return fields
	}
	return append([]any{"client_id", plaintext.Escape(h.clientID()), "policy", h.policy.Name}, fields...)
}

// settle tells the services what an event has changed.
func (h *host) settle() {
	h.reportMemory()
	if h.place != nil {
		h.reportPlace()
	} else if !h.choseProbe {
		h.chooseProbe()
	}
	if !h.registered() {
		return
	}
	if h.session.Closed() {
		h.logCutOff()
	}
	h.entry.Settle()
	h.reportBrokerHealth()
}

// close takes the connection out of the services, once its session has been freed.
func (h *host) close() {
	h.reportMemory()
	h.endBrokerWatch()
	if h.registered() {
		h.entry.Close()
	}
}
