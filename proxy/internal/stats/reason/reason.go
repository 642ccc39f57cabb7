// Package reason names the ways in which a connection ends: one name for the log and the metrics,
// and the MQTT 5 reason code that goes with it.
package reason

// Reason is why a connection ended.
type Reason uint8

// The reasons.
const (
	None Reason = iota
	ClientDisconnected
	ClientClosed
	BrokerDisconnected
	BrokerClosed
	BrokerRefused
	BrokerUnreachable
	BrokerProtocolError
	BrokerAckTimeout
	ClientAckTimeout
	KeepAliveTimeout
	ConnectTimeout
	HandshakeFailed
	NotMQTT
	UnsupportedVersion
	MalformedPacket
	ProtocolError
	TopicAliasInvalid
	PacketTooLarge
	ReceiveMaximumExceeded
	QoSNotSupported
	PropertiesRejected
	EnhancedAuthentication
	MemoryLimit
	MaxConnections
	QuotaConnections
	ConnectRate
	StillFlushing
	TakenOver
	Superseded
	CrowdedOut
	Kicked
	Banned
	Flapping
	CertificateRevoked
	Drain
	InternalError
	// Count is one more than the last reason.
	Count
)

var table = [Count]struct {
	name string
	code byte
}{
	None:                   {"none", 0x00},
	ClientDisconnected:     {"client_disconnected", 0x00},
	ClientClosed:           {"client_closed", 0x00},
	BrokerDisconnected:     {"broker_disconnected", 0x80},
	BrokerClosed:           {"broker_closed", 0x80},
	BrokerRefused:          {"broker_refused", 0x80},
	BrokerUnreachable:      {"broker_unreachable", 0x88},
	BrokerProtocolError:    {"broker_protocol_error", 0x80},
	BrokerAckTimeout:       {"broker_ack_timeout", 0x89},
	ClientAckTimeout:       {"client_ack_timeout", 0x80},
	KeepAliveTimeout:       {"keep_alive_timeout", 0x8D},
	ConnectTimeout:         {"connect_timeout", 0x80},
	HandshakeFailed:        {"handshake_failed", 0x80},
	NotMQTT:                {"not_mqtt", 0x81},
	UnsupportedVersion:     {"unsupported_version", 0x84},
	MalformedPacket:        {"malformed_packet", 0x81},
	ProtocolError:          {"protocol_error", 0x82},
	TopicAliasInvalid:      {"topic_alias_invalid", 0x94},
	PacketTooLarge:         {"packet_too_large", 0x95},
	ReceiveMaximumExceeded: {"receive_maximum_exceeded", 0x93},
	QoSNotSupported:        {"qos_not_supported", 0x9B},
	PropertiesRejected:     {"properties_rejected", 0x83},
	EnhancedAuthentication: {"enhanced_authentication", 0x8C},
	MemoryLimit:            {"memory_limit", 0x97},
	MaxConnections:         {"max_connections", 0x89},
	QuotaConnections:       {"quota_connections", 0x97},
	ConnectRate:            {"connect_rate", 0x9F},
	StillFlushing:          {"still_flushing", 0x89},
	TakenOver:              {"taken_over", 0x8E},
	Superseded:             {"superseded", 0x88},
	CrowdedOut:             {"crowded_out", 0x89},
	Kicked:                 {"kicked", 0x98},
	Banned:                 {"banned", 0x8A},
	Flapping:               {"flapping", 0x9F},
	CertificateRevoked:     {"certificate_revoked", 0x87},
	Drain:                  {"drain", 0x8B},
	InternalError:          {"internal_error", 0x80},
}

func (r Reason) String() string { return table[r].name }

// Code is what an MQTT 5 client is told.
func (r Reason) Code() byte { return table[r].code }

// Routine reports whether the close needs no operator's attention.
func (r Reason) Routine() bool {
	switch r {
	case ClientDisconnected, ClientClosed, TakenOver, Superseded, Drain:
		return true
	}
	return false
}
