package quota

import "sync/atomic"

// Budget counts bytes against a limit. It refuses nothing: bytes that were read already exist,
// so its users ask before they read more. It is safe for concurrent use.
type Budget struct {
	limit, used atomic.Int64
}

// SetLimit sets the limit.
func (b *Budget) SetLimit(bytes int64) { b.limit.Store(bytes) }

// Limit returns the limit.
func (b *Budget) Limit() int64 { return b.limit.Load() }

// Add charges bytes, or returns them if negative.
func (b *Budget) Add(bytes int64) { b.used.Add(bytes) }

// Used returns the bytes charged.
func (b *Budget) Used() int64 { return b.used.Load() }

// Spent reports whether the limit is reached.
func (b *Budget) Spent() bool { return b.used.Load() >= b.limit.Load() }
