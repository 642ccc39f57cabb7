package trace

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/selector"
)

// backlog is how many lines wait for one reader.
const backlog = 4096

// Watcher is one trace's queue of lines.
type Watcher struct {
	filter     selector.Selector
	topics     *topicSet // nil: every packet
	ready      chan struct{}
	isFull     atomic.Bool
	dropped    atomic.Int64 // since the last Take
	allDropped *atomic.Int64

	mu    sync.Mutex
	lines []adminapi.TraceLine
}

func newWatcher(f selector.Selector, topics *topicSet, allDropped *atomic.Int64) *Watcher {
	return &Watcher{filter: f, topics: topics, ready: make(chan struct{}, 1), allDropped: allDropped}
}

// Ready has a value when there may be something to Take.
func (w *Watcher) Ready() <-chan struct{} { return w.ready }

// Take returns the lines that wait. If some were dropped after them, a last line says how many.
func (w *Watcher) Take() []adminapi.TraceLine {
	w.mu.Lock()
	defer w.mu.Unlock()
	lines := w.lines
	w.lines = nil
	w.isFull.Store(false)
	dropped := w.dropped.Swap(0)
	if dropped > 0 {
		lines = append(lines, adminapi.TraceLine{Time: time.Now(), Action: adminapi.TraceLinesDropped, Lines: dropped})
	}
	return lines
}

func (w *Watcher) put(line adminapi.TraceLine) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.isFull.Load() { // another event loop took the last place
		w.drop()
		return
	}
	w.lines = append(w.lines, line)
	w.isFull.Store(len(w.lines) == backlog)
	w.signal()
}

func (w *Watcher) drop() {
	w.allDropped.Add(1)
	dropped := w.dropped.Add(1)
	if dropped == 1 { // the reader may have emptied the queue just before
		w.signal()
	}
}

func (w *Watcher) signal() {
	select {
	case w.ready <- struct{}{}:
	default:
	}
}
