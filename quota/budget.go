package quota

import "sync/atomic"

// Budget counts bytes against a limit. Add never refuses, because bytes that have been read are in memory
// already. Users check Spent before they read more. It is safe for concurrent use.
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
