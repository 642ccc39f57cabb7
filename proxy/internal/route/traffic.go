package route

import (
	"runtime"
	"sync/atomic"
)

// Traffic is where connections report what one address owes them, and that it has answered. It outlasts reloads,
// so it also identifies the address. Like the counters it has a shard for each event loop, and reports take no lock.
type Traffic struct {
	shards []trafficShard
}

type trafficShard struct {
	owed     atomic.Int32 // connections that wait for an answer
	answered atomic.Bool  // since the last sample
	_        [56]byte     // fills the cache line
}

func newTraffic() *Traffic {
	return &Traffic{shards: make([]trafficShard, runtime.GOMAXPROCS(0))}
}

func (t *Traffic) shard(n int) *trafficShard { return &t.shards[n%len(t.shards)] }

// BeginWait counts a connection that is owed an answer.
func (t *Traffic) BeginWait(shard int) { t.shard(shard).owed.Add(1) }

// EndWait undoes BeginWait, whether or not the answer came.
func (t *Traffic) EndWait(shard int) { t.shard(shard).owed.Add(-1) }

// NoteAnswer says that the broker has sent something.
func (t *Traffic) NoteAnswer(shard int) {
	if answered := &t.shard(shard).answered; !answered.Load() {
		answered.Store(true)
	}
}

// sample reports whether any connection is owed an answer, and whether any has had one since the last call.
func (t *Traffic) sample() (owed, answered bool) {
	for i := range t.shards {
		shard := &t.shards[i]
		heard := shard.answered.Swap(false)
		answered = answered || heard
		owed = owed || shard.owed.Load() > 0
	}
	return owed, answered
}
