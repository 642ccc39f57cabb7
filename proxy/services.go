package proxy

import (
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/mqtt-sluice/sluice/config"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/closes"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/top"
	"github.com/mqtt-sluice/sluice/proxy/internal/admin/trace"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/ban"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/flapping"
	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
	"github.com/mqtt-sluice/sluice/proxy/internal/session"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/ledger"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
)

// services is the part of a server that its connections use. They do not know the Server itself.
type services struct {
	log        hclog.Logger
	events     *eventLog
	state      *session.ServerState
	gate       *admission.Gate
	unaccepted *unaccepted.Lobby
	memory     *memory.Keeper
	counters   stats.Registry
	registry   registry

	top      *top.Counter
	closeLog *closes.Log
	traces   trace.Hub
	bans     *ban.List
	flapping *flapping.Guard

	localRecords  *ledger.Local
	sharedRecords *ledger.Shared // nil without a cluster block

	setup   atomic.Pointer[setup]
	drainBy atomic.Int64 // a time.Duration since the epoch; zero until the drain

	connections sync.WaitGroup
}

// records is where an upstream's sessions are remembered, or nil.
func (s *services) records(u *config.Upstream) ledger.Ledger {
	switch u.Sessions {
	case config.SessionsLocal:
		return s.localRecords
	case config.SessionsShared:
		return s.sharedRecords
	}
	return nil
}
