package peer

import (
	"errors"
	"fmt"

	"github.com/mqtt-sluice/sluice/codec"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/reason"
)

// fault is an error of a peer's that has a reason of its own.
type fault struct {
	reason reason.Reason
	detail string
}

func (f *fault) Error() string { return f.detail }

// Faultf returns an error of a peer's, for which its connection is closed with reason r.
func Faultf(r reason.Reason, format string, args ...any) error {
	return &fault{r, fmt.Sprintf(format, args...)}
}

// ReasonFor is the reason with which a client is closed for an error.
func ReasonFor(err error) reason.Reason {
	var own *fault
	switch {
	case errors.As(err, &own):
		return own.reason
	case errors.Is(err, codec.ErrProtocol):
		return reason.ProtocolError
	case errors.Is(err, codec.ErrNotMQTT):
		return reason.NotMQTT
	case errors.Is(err, codec.ErrVersion):
		return reason.UnsupportedVersion
	}
	return reason.MalformedPacket
}
