// Package config reads HCL into settings, policies and diagnostics.
// It opens no socket and knows nothing of packets.
package config

import (
	"net/netip"
	"time"

	"github.com/mqtt-sluice/sluice/policy"
)

// Config is a whole, checked configuration with every default filled in. It is not changed once in use.
type Config struct {
	MemoryLimit    int64 // bytes
	DrainTimeout   time.Duration
	DrainPerSecond float64 // clients dismissed; zero is all at once
	WillsOnDrain   bool
	Log            Log
	Admin          *Admin   // nil: no admin port
	Cluster        *Cluster // nil: limits are this process's own
	Listeners      []Listener
	Upstreams      []Upstream
	Quotas         []Quota
	Policies       policy.Set

	origins map[string]map[string]string // by policy and setting: where it was given
	simple  bool
}

// IsSimple reports whether the configuration was made by Simple, so that there is no file to edit.
func (c *Config) IsSimple() bool { return c.simple }

// Log is the log block.
type Log struct {
	Level  string // trace, debug, info, warn or error
	Format string // text or json
}

// Admin is the admin block.
type Admin struct {
	Address string
	Token   string
	Pprof   bool // serve Go's profiles
}

// Cluster is the cluster block.
type Cluster struct {
	// Redis is a redis:// or rediss:// URL, which may hold a password. With a master_name
	// parameter it names Sentinels.
	Redis  string
	Prefix string
	CAFile string // roots for rediss://; empty: the system's
}

// Listener is a listener block.
type Listener struct {
	Name           string
	Address        string
	Upstream       string
	ConnectTimeout time.Duration
	TLS            *ListenerTLS
	WebSocket      *WebSocket
	ProxyProtocol  *ProxyProtocol
	// UsernameFromCert replaces a CONNECT's username with the common name of the client's certificate. It needs a ClientCAFile.
	UsernameFromCert bool
}

// ListenerTLS is a listener's tls block. With ClientCAFile a client must show a certificate.
type ListenerTLS struct {
	CertFile     string
	KeyFile      string
	ClientCAFile string
	CRLFile      string // revocation lists, signed by authorities in ClientCAFile
	Legacy       bool   // also TLS 1.0 and 1.1, RSA key exchange and CBC suites
}

// WebSocket is a listener's websocket block.
type WebSocket struct {
	Path         string
	Origins      []string
	AlsoRoot     bool           // "/" is taken as well as Path, as it is when the block names no path
	ForwardedFor []netip.Prefix // the peers whose X-Forwarded-For is believed
}

// ProxyProtocol is a listener's proxy_protocol block.
type ProxyProtocol struct {
	Trusted []netip.Prefix
}

// Protocol is the newest MQTT version that an upstream speaks.
type Protocol string

// The protocols.
const (
	ProtocolAuto Protocol = "auto"
	Protocol31   Protocol = "3.1"
	Protocol311  Protocol = "3.1.1"
	Protocol5    Protocol = "5"
)

// Properties says what becomes of message properties on a 3.x upstream.
type Properties string

// The treatments of message properties.
const (
	PropertiesDrop     Properties = "drop"
	PropertiesReject   Properties = "reject"
	PropertiesEnvelope Properties = "envelope"
)

// Sessions says who keeps track of session expiry on a 3.x upstream.
type Sessions string

// The places where session expiry is tracked.
const (
	SessionsBroker Sessions = "broker"
	SessionsLocal  Sessions = "local"
	SessionsShared Sessions = "shared"
)

// Balance says how one of an upstream's addresses is chosen.
type Balance string

// The ways to choose an address.
const (
	BalanceHash     Balance = "hash"
	BalanceFailover Balance = "failover"
)

// Upstream is an upstream block. A zero rate, MaxInflightBytes, MaxConnecting or MaxConnections is no limit.
type Upstream struct {
	Name                string
	Addresses           []string // host:port
	Balance             Balance
	TLS                 *UpstreamTLS
	SendProxyProtocol   bool
	Protocol            Protocol
	MaximumQoS          int
	AckTimeout          time.Duration // zero is never
	Properties          Properties
	Sessions            Sessions
	SharedSubscriptions bool
	MaxInflight         int
	MaxInflightBytes    int64
	Adaptive            *Adaptive         // nil: MaxInflight and MaxConnecting are fixed
	AutoBackpressure    *AutoBackpressure // nil: publishers wait only for subscribers with a backpressure block
	Rates               policy.Rates
	ConnectsPerSecond   float64
	ConnectBurst        int // zero is one second's worth
	ConnectWait         time.Duration
	MaxConnecting       int
	MaxConnections      int
}

// AutoBackpressure is an upstream's auto_backpressure block.
type AutoBackpressure struct {
	// MinRate is the speed, in messages a second, under which a subscriber is not waited for.
	MinRate float64
	// Patience is how long publishers wait for a subscriber without a break.
	Patience time.Duration
}

// DefaultAutoBackpressure returns the values that apply without the block.
func DefaultAutoBackpressure() AutoBackpressure {
	return AutoBackpressure{MinRate: 1000, Patience: 2 * time.Minute}
}

// UpstreamTLS is an upstream's tls block.
type UpstreamTLS struct {
	CAFile             string
	CertFile           string
	KeyFile            string
	ServerName         string
	InsecureSkipVerify bool
	// Legacy allows what a listener's does, and verifies a certificate without a SAN by its common name.
	Legacy bool
	// ALPN is the protocol names to offer. Nil offers "mqtt", and an empty list offers none.
	ALPN *[]string
}

// Adaptive is an upstream's adaptive block.
type Adaptive struct {
	// TargetLatency is the ack time to keep to. With zero, the window is the smallest that gives the broker's full throughput.
	TargetLatency time.Duration
	MinInflight   int
}

// QuotaKey says which connections share a quota.
type QuotaKey string

// The keys of a quota.
const (
	KeyUsername QuotaKey = "username"
	KeySource   QuotaKey = "source"
	KeyCert     QuotaKey = "cert"
	KeyPolicy   QuotaKey = "policy"
)

// Quota is a quota block. A zero MaxConnections is no limit.
type Quota struct {
	Name           string
	Key            QuotaKey
	Rates          policy.Rates
	MaxConnections int
}
