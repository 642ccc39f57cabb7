package memory

import (
	"testing"
	"time"
)

const mib = 1 << 20

type holder struct{ woken, evicted bool }

func (h *holder) Wake()        { h.woken = true }
func (h *holder) Evict(string) { h.evicted = true }

type borrower struct {
	holder
	request *LoanRequest
	lent    bool
}

func request(p *Pool, u Usage) *borrower {
	b := new(borrower)
	b.request = p.NewLoanRequest(b)
	b.lent = p.Update(b.request, u)
	p.Add(int64(u.StalledBytes))
	return b
}

func TestBuffersThatEachTakeTheirShareStayInsideHalfTheLimit(t *testing.T) {
	const buffers = 1000
	p := NewPool(64 * mib)
	for range buffers {
		p.Add(int64(min(p.Share(), 256<<10)))
	}
	if used := p.Used(); used > 32*mib+buffers*Allowance || p.Share() != Allowance {
		t.Errorf("%d bytes are held, and the next buffer gets %d", used, p.Share())
	}
}

func TestLoansAreGivenInOrderAndSmallOnesDoNotQueueBehindLargeOnes(t *testing.T) {
	p := NewPool(64 * mib)
	first := request(p, Usage{Loan: 10 * mib})
	huge := request(p, Usage{Loan: 30 * mib})
	wouldFit := request(p, Usage{Loan: mib})
	small := request(p, Usage{Loan: 100 << 10})
	if !first.lent || huge.lent || wouldFit.lent || !small.lent {
		t.Fatalf("lent: %v %v %v %v", first.lent, huge.lent, wouldFit.lent, small.lent)
	}
	p.Drop(first.request)
	if !huge.woken || wouldFit.woken {
		t.Fatal("a loan beyond the lender's part is not given alone")
	}
	p.Drop(huge.request)
	if !wouldFit.woken {
		t.Error("the last in the queue is not served")
	}
}

func TestTheBorrowerThatHasGoneLongestWithoutProgressMakesWay(t *testing.T) {
	p := NewPool(64 * mib)
	moving := request(p, Usage{Loan: 8 * mib})
	recent := request(p, Usage{Loan: 5 * mib, StalledBytes: 5 * mib, StalledSince: 2 * time.Second})
	longest := request(p, Usage{Loan: 3 * mib, StalledBytes: mib, StalledSince: time.Second})
	p.Sweep(time.Hour)
	if longest.evicted {
		t.Fatal("it was closed though nobody needs its memory")
	}
	request(p, Usage{Loan: 2 * mib})
	p.Sweep(5 * time.Second)
	if longest.evicted {
		t.Fatal("it was closed after four seconds")
	}
	p.Sweep(10 * time.Second)
	if moving.evicted || recent.evicted || !longest.evicted {
		t.Errorf("closed: %v %v %v", moving.evicted, recent.evicted, longest.evicted)
	}
}

func TestStalledClientsKeepOnlyHalfOfTheBuffersOnceThoseRunOut(t *testing.T) {
	p := NewPool(8 * mib)
	var stalled []*borrower
	for i := range 4 {
		stalled = append(stalled, request(p, Usage{StalledBytes: mib, StalledSince: time.Duration(i+1) * time.Second}))
	}
	closed := func() (n int) {
		for n < len(stalled) && stalled[n].evicted {
			n++
		}
		return n
	}
	p.Sweep(time.Minute)
	early := closed()
	p.Sweep(2 * time.Minute)
	if early != 0 || closed() != 2 {
		t.Errorf("%d were closed inside a minute, and %d after it", early, closed())
	}
}

func TestABorrowerThatNeedsMoreIsClosedOnlyIfAllBorrowersDo(t *testing.T) {
	p := NewPool(64 * mib)
	first := request(p, Usage{Loan: 8 * mib})
	second := request(p, Usage{Loan: 8 * mib})
	p.Update(first.request, Usage{Loan: 16 * mib, StalledBytes: 8 * mib, StalledSince: time.Second})
	p.Sweep(time.Minute)
	if first.evicted {
		t.Fatal("it was closed though the other will repay")
	}
	p.Update(second.request, Usage{Loan: 16 * mib, StalledBytes: 8 * mib, StalledSince: time.Minute})
	p.Sweep(time.Minute)
	if !first.evicted || second.evicted {
		t.Errorf("closed: %v %v", first.evicted, second.evicted)
	}
}
