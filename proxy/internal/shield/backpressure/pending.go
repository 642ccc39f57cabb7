package backpressure

import (
	"slices"
	"unsafe"

	"github.com/mqtt-sluice/sluice/proxy/internal/shield/credit"
)

// pending is deliveries that are finished once a counter, which only rises, has reached their mark.
type pending struct {
	entries []pendingEntry
	first   int // entries before it have been taken
}

type pendingEntry struct {
	mark   int64
	amount credit.Amount
	token  Token
}

// add enters a delivery. Those with one mark and token share an entry, so a counter that stands still costs no memory.
func (p *pending) add(mark int64, token Token, size int) {
	for i := len(p.entries) - 1; i >= p.first && p.entries[i].mark == mark; i-- {
		if e := &p.entries[i]; e.token == token {
			e.amount = e.amount.Plus(credit.Of(1, size))
			return
		}
	}
	p.entries = append(p.entries, pendingEntry{mark: mark, amount: credit.Of(1, size), token: token})
}

func (p *pending) takeUpTo(reached int64, take func(Token, credit.Amount)) {
	for p.first < len(p.entries) && p.entries[p.first].mark <= reached {
		e := p.entries[p.first]
		p.first++
		take(e.token, e.amount)
	}
	if p.first > len(p.entries)/2 {
		p.entries = slices.Delete(p.entries, 0, p.first)
		p.first = 0
	}
}

func (p *pending) memory() int {
	return (len(p.entries) - p.first) * int(unsafe.Sizeof(pendingEntry{}))
}
