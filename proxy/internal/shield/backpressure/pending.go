package backpressure

import (
	"slices"
	"unsafe"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// pending is deliveries that are finished once a counter, which only rises, has reached their mark.
type pending struct {
	batches []batch
	first   int // batches before it have been taken
}

// batch is deliveries of one account that have the same mark.
type batch struct {
	mark     int64
	bytes    int64
	holding  credit.Amount
	messages int32
	part     uint16
}

// add enters a delivery. A counter that stands still costs no memory, as its deliveries share a batch.
func (p *pending) add(mark int64, token Token, size int) {
	b := p.batchFor(mark, token.part)
	b.messages++
	b.bytes += int64(size)
	b.holding = b.holding.Plus(token.holding())
}

func (p *pending) batchFor(mark int64, part uint16) *batch {
	for i := len(p.batches) - 1; i >= p.first && p.batches[i].mark == mark; i-- {
		if p.batches[i].part == part {
			return &p.batches[i]
		}
	}
	p.batches = append(p.batches, batch{mark: mark, part: part})
	return &p.batches[len(p.batches)-1]
}

func (p *pending) takeUpTo(reached int64, take func(*batch)) {
	for p.first < len(p.batches) && p.batches[p.first].mark <= reached {
		take(&p.batches[p.first])
		p.first++
	}
	if p.first > len(p.batches)/2 {
		p.batches = slices.Delete(p.batches, 0, p.first)
		p.first = 0
	}
}

func (p *pending) isEmpty() bool { return p.first == len(p.batches) }

func (p *pending) memory() int { return (len(p.batches) - p.first) * int(unsafe.Sizeof(batch{})) }
