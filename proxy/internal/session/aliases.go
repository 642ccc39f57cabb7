package session

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/handshake"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/notice"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/tracing"
)

// The names by which the callers know the parts' types.
type (
	Settings   = environment.Settings
	Shared     = flow.Shared
	Subscriber = flow.Subscriber
	Dial       = handshake.Dial
	Notice     = notice.Notice
	Step       = tracing.Step
)

// The names by which the callers know the parts' constants.
const (
	DialFirst      = handshake.DialFirst
	Received       = tracing.Received
	WindowFull     = notice.WindowFull
	WrittenOff     = notice.WrittenOff
	ReadOnEnded    = notice.ReadOnEnded
	MemoryAwaited  = notice.MemoryAwaited
	SlowFlush      = notice.SlowFlush
	ResendStripped = notice.ResendStripped
	Overtook       = notice.Overtook
)

func (s *Session) Live() bool                   { return s.Standing().ClientConnected }
func (s *Session) LeftUnanswered() bool         { return s.Standing().LeftUnanswered }
func (s *Session) HasUndelivered() bool         { return s.Standing().HasUndelivered }
func (s *Session) Flushing() bool               { return s.Standing().Flushing }
func (s *Session) Finishing() bool              { return s.Standing().Finishing }
func (s *Session) BrokerOwes() bool             { return s.BrokerHealth().Owes }
func (s *Session) BrokerBacklogged() bool       { return s.BrokerHealth().Backlogged }
func (s *Session) CanPingBroker() bool          { return s.BrokerHealth().Pingable }
func (s *Session) BrokerHeardAt() time.Duration { return s.brokerHeardAt }
