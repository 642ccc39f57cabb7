package proxy

import (
	"errors"
	"fmt"
	"runtime"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/mqtt-sluice/sluice/proxy/internal/admission/unaccepted"
)

const (
	noDescriptorLimit = 1 << 30
	// ownDescriptors are for the listeners, the log, health checks, Redis and the files that a reload reads.
	ownDescriptors = 24

	// Unaccepted sockets get a place for each bytesPerPlace of memory_limit, which is about what a queueing client costs.
	bytesPerPlace = 4 << 10
	leastPlaces   = 8192
	// leastLobbyMemory has room for the largest CONNECT.
	leastLobbyMemory = 1 << 20
	// lobbyPatience allows for a handshake on a slow link or a slow device.
	lobbyPatience = 3 * time.Second

	descriptorAdvice = "out of file descriptors: each client needs two, so raise the limit (ulimit -n)"
)

// clientBounds is the size of the lobby of unaccepted sockets. Each counts as two descriptors from the start, so its dial never lacks one.
func (s *services) clientBounds() unaccepted.Bounds {
	limit := descriptorLimit()
	eventLoops := runtime.GOMAXPROCS(0)
	forClients := limit - ownDescriptors - eventLoops - adminSockets(limit)
	memoryLimit := s.state.Memory.Limit()
	return unaccepted.Bounds{
		Connections: max(forClients/2, 1),
		Places:      int(max(memoryLimit/bytesPerPlace, leastPlaces)),
		Memory:      int(max(s.state.Memory.ForUnaccepted(), leastLobbyMemory)),
		Patience:    lobbyPatience,
	}
}

// adminSockets is how many of a process's descriptors the admin port may use.
func adminSockets(limit int) int { return min(max(limit/64, 16), 256) }

// explainShortage names the setting that a socket was shed for.
func (s *services) explainShortage(short unaccepted.Shortage) string {
	bounds := s.clientBounds()
	switch short {
	case unaccepted.Places:
		return fmt.Sprintf("memory_limit allows %d sockets that the broker has not accepted", bounds.Places)
	case unaccepted.Memory:
		return fmt.Sprintf("memory_limit allows %s for sockets that the broker has not accepted", humanize.IBytes(uint64(bounds.Memory)))
	}
	return descriptorAdvice
}

func isOutOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}
