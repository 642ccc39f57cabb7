package intake

import (
	"math/bits"
	"sync"
)

// Buffers lends a server's sessions space for packets that arrive in pieces, in powers of two.
type Buffers struct {
	classes [largestClass + 1]sync.Pool
}

// extend appends data to b, which it may exchange for a larger buffer. Space follows the bytes that
// came, never the size that a header claims; that size, if known, only caps it.
func (p *Buffers) extend(b, data []byte, size int) []byte {
	need := len(b) + len(data)
	if need <= cap(b) {
		return append(b, data...)
	}
	var larger []byte
	if class := max(bits.Len(uint(need-1)), smallestClass); class > largestClass {
		larger = make([]byte, 0, max(need, min(1<<class, size)))
	} else if pooled, ok := p.classes[class].Get().(*[]byte); ok {
		larger = *pooled
	} else {
		larger = make([]byte, 0, 1<<class)
	}
	larger = append(append(larger, b...), data...)
	p.put(b)
	return larger
}

// put gives back a buffer that extend returned.
func (p *Buffers) put(b []byte) {
	if cap(b) > 0 && cap(b) <= 1<<largestClass {
		empty := b[:0]
		p.classes[bits.Len(uint(cap(b)-1))].Put(&empty)
	}
}
