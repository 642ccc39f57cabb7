//go:build !linux

package driver

import (
	"net"
	"time"
)

// loops do not exist on this system.
type loops struct{}

func startLoops(time.Time) (*loops, error) { return nil, nil }

func (*loops) adopt(net.Conn, []byte, Handler) bool { return false }

func (*loops) stop() {}
