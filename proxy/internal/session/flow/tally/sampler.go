package tally

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/environment"
)

const (
	// A flow's first exactMessages in each second are counted one by one. After that the counts are sampled.
	exactMessages = 16
	// maxStride is the most messages that one sample stands for, on average.
	maxStride = 256
	// exactSize is the size from which a message is always counted by itself, as a sample would miss most of the bytes.
	exactSize = 4 << 10
)

// Sampler counts a flow's messages for the host, in a number of calls that hardly grows with their rate.
// The totals are exact but for the last stride. Only their division between topics is an estimate.
type Sampler struct {
	second   uint32 // of the last sample
	inSecond uint32 // messages that were counted in it
	bytes    uint32 // since the last sample
	messages uint16 // the same
	stride   uint16 // how many messages the next sample stands for
}

// Sample counts a message that has arrived for a side.
func (s *Sampler) Sample(env *environment.Environment, to turn.Side, now time.Duration, topic []byte, size int) {
	if size >= exactSize {
		env.Host.Count(to, topic, 1, size)
		return
	}
	second := uint32(now / time.Second)
	if second > s.second+1 { // the end of a flood that is long over is not put down to this topic
		*s = Sampler{}
	}
	s.messages++
	s.bytes += uint32(size)
	if s.messages < s.stride && second == s.second {
		return
	}
	env.Host.Count(to, topic, int(s.messages), int(s.bytes))
	counted := uint32(s.messages)
	if second == s.second {
		counted += s.inSecond
	}
	// The stride is irregular, or it could keep step with a sender that goes round its topics.
	mean := min(counted/exactMessages, maxStride)
	scrambled := (counted + second) * 0x9E3779B1 >> 16
	*s = Sampler{second: second, inSecond: counted, stride: uint16(1 + scrambled%(2*mean+1))}
}
