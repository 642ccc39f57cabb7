package adminapi

import (
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/plaintext"
)

// Selector says whom a kick or a ban is for. Every field that is set must fit.
type Selector struct {
	ClientID string `json:"client_id,omitempty"`
	Username string `json:"username,omitempty"`
	Source   string `json:"source,omitempty"` // an IP address or a network
	// Glob makes a * in ClientID and Username stand for any text. Without it they are exact.
	Glob bool `json:"glob,omitempty"`
}

// String describes the selector for people, with its text escaped.
func (s Selector) String() string {
	relation := "="
	if s.Glob {
		relation = " like "
	}
	var parts []string
	if s.ClientID != "" {
		parts = append(parts, "client_id"+relation+plaintext.Escape(s.ClientID))
	}
	if s.Username != "" {
		parts = append(parts, "username"+relation+plaintext.Escape(s.Username))
	}
	if s.Source != "" {
		parts = append(parts, "source="+plaintext.Escape(s.Source))
	}
	return strings.Join(parts, " and ")
}

// Order is the body of a kick, a ban or an unban.
type Order struct {
	Selector
	For string `json:"for,omitempty"` // a ban's duration, such as "1h"
}

// Outcome answers an Order.
type Outcome struct {
	Kicked int  `json:"kicked"`        // connections of this replica
	Ban    *Ban `json:"ban,omitempty"` // the one that was set or lifted
}

// Bans is the bans in force, newest first.
type Bans struct {
	Bans []Ban `json:"bans"`
}

// Ban is one ban.
type Ban struct {
	Selector
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
}

// WatchTotals are the figures of bans, flapping and traces, for metrics.
type WatchTotals struct {
	Bans              int   // in force
	FlappingPaused    int   // identifiers that a flapping block refuses at present, or would refuse in observe mode
	FlappingObserved  int64 // CONNECTs that observe mode has let in during a pause, since the start
	Traces            int   // running
	TraceLinesDropped int64 // since the start
}
