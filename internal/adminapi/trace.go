package adminapi

import "time"

// The actions of the lines that are not about a packet.
const (
	TraceStarted      = "trace_started" // every connection that fits is traced from here on
	TraceIdle         = "trace_idle"    // written now and then, so that a reader that has vanished is noticed
	TraceLinesDropped = "lines_dropped" // the reader was too slow
	TraceClosed       = "closed"        // a connection ends
)

// TraceLine is one line of a trace. ClientID and Topic are a peer's own text, cut short if long.
type TraceLine struct {
	Time time.Time `json:"time"`
	// Action is one of the constants, or what happens to a packet:
	// received, sent, held, would_hold, stripped, dropped, rejected, lowered or written_off.
	Action   string `json:"action"`
	ClientID string `json:"client_id,omitempty"`
	Source   string `json:"source,omitempty"`

	Direction string `json:"direction,omitempty"` // to_broker or to_client
	Packet    string `json:"packet,omitempty"`    // its type
	ID        uint16 `json:"id,omitempty"`
	Topic     string `json:"topic,omitempty"` // or the first filter
	QoS       byte   `json:"qos,omitempty"`
	Dup       bool   `json:"dup,omitempty"`
	Retain    bool   `json:"retain,omitempty"`
	Code      byte   `json:"code,omitempty"`
	Size      int    `json:"size,omitempty"` // of the whole packet

	Reason string `json:"reason,omitempty"` // of a close
	Detail string `json:"detail,omitempty"`
	Lines  int64  `json:"lines,omitempty"` // how many were dropped
}
