package credit

import (
	"strings"
	"testing"
)

// endless is more messages than any test grants.
const endless = 1000

var (
	liveTraffic = Request{Size: 10, Ready: endless, Live: true}
	backlog     = Request{Size: 10, Ready: endless}
)

// namedLine is a line whose waiters have a letter each, so that an order of grants can be written as a word.
type namedLine struct {
	Line
	t     *testing.T
	names map[*Waiter]string
}

func newLine(t *testing.T) *namedLine { return &namedLine{t: t, names: map[*Waiter]string{}} }

func (l *namedLine) add(name string, r Request, turn int) *Waiter {
	w := &Waiter{Wake: func() {}}
	l.names[w] = name
	l.Join(w, r, turn)
	return w
}

// expect makes one grant for each letter, and checks who got them.
func (l *namedLine) expect(want string) {
	l.t.Helper()
	var got strings.Builder
	for range len(want) {
		if w := l.First(); w != nil {
			l.Grant(w, nil)
			got.WriteString(l.names[w])
		}
	}
	if got.String() != want {
		l.t.Fatalf("the grants went to %s, want %s", &got, want)
	}
}

func TestLiveWaitersTakeOneMessageEachWhateverTheirTurn(t *testing.T) {
	l := newLine(t)
	l.add("A", liveTraffic, 4)
	l.add("B", liveTraffic, 1)
	l.expect("ABA")
	l.add("C", liveTraffic, 1)
	l.expect("BACBAC")
}

func TestBacklogsTakeTurnsByWeight(t *testing.T) {
	l := newLine(t)
	limit := Amount{Messages: 32}
	l.add("a", backlog, Turn(1, limit))
	l.add("b", backlog, Turn(3, limit))
	l.expect("aabbbbbbaabbbbbb")
}

func TestATurnGrowsWithTheLimitUpToABound(t *testing.T) {
	for _, c := range []struct {
		weight int
		limit  int64
		want   int
	}{{0, 1, 1}, {1, 31, 1}, {1, 32, 2}, {3, 64, 12}, {1, 256, 16}, {2, 1 << 40, 32}} {
		if got := Turn(c.weight, Amount{Messages: c.limit}); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestAWaiterLeavesOnceItHasAllThatItWasReadyFor(t *testing.T) {
	l := newLine(t)
	a := l.add("a", Request{Ready: 3}, 1)
	l.add("b", Request{}, 1)
	l.expect("abaa")
	if a.Waiting() || l.Len() != 0 || l.First() != nil || l.BacklogsWait() {
		t.Errorf("the line is not empty: %+v", l.Line)
	}
}

func TestLeavingKeepsTheOthersInOrder(t *testing.T) {
	l := newLine(t)
	a := l.add("a", backlog, 1)
	l.add("b", backlog, 1)
	c := l.add("c", backlog, 1)
	l.add("d", backlog, 1)
	l.Leave(a)
	l.Leave(c)
	l.Leave(c)
	if l.Len() != 2 {
		t.Errorf("%d wait", l.Len())
	}
	l.expect("bdbd")
}

func TestAskingAgainKeepsThePlaceUnlessABacklogHasBecomeLive(t *testing.T) {
	l := newLine(t)
	a := l.add("a", backlog, 1)
	b := l.add("b", backlog, 1)
	l.Join(a, backlog, 1)
	l.expect("ab")
	l.Join(b, liveTraffic, 1)
	l.expect("bb")
	if l.Len() != 2 || !b.Live() {
		t.Errorf("%d wait, and b is %+v", l.Len(), b)
	}
}

func TestABacklogThatLeftToSendComesBackToTheRestOfItsTurn(t *testing.T) {
	l := newLine(t)
	a := l.add("a", Request{Ready: 1}, 3)
	l.add("b", backlog, 3)
	l.expect("a")
	l.Join(a, backlog, 3)
	l.expect("aabbbaaa")
}

func TestLiveTrafficGoesFirstUntilItsLeadIsUsedAndThenGetsHalf(t *testing.T) {
	l := newLine(t)
	l.add("b", backlog, 1)
	l.add("L", liveTraffic, 1)
	l.expect("LLLLLLLL" + "bLbLbL")
	if !l.BacklogsDue() {
		t.Error("the backlog is not due")
	}
	l.ResetLead()
	l.expect("LLLLLLLLb")
}

func TestTheLeadCountsOnlyWhileBothKindsWait(t *testing.T) {
	l := newLine(t)
	l.add("L", liveTraffic, 1)
	l.expect("LLLLLLLLLLLL")
	l.add("b", backlog, 1)
	l.expect("LLLLLLLLb")

	l = newLine(t)
	l.add("b", backlog, 1)
	l.expect("bbbbbbbbbbbb")
	l.add("L", liveTraffic, 1)
	l.expect("LLLLLLLLb")
}

func TestALargeMessageCountsAsSeveralWhereBytesAreLimited(t *testing.T) {
	for _, c := range []struct {
		messageBytes, liveSize, backlogSize int
		want                                string
	}{
		{0, 10, 400, "LLLLLLLL" + "bLbL"},
		{100, 10, 400, "LLLLLLLL" + "bLLLLbLLLLb"},
		{100, 400, 10, "LL" + "bLbbbbLbbbbL"},
	} {
		l := newLine(t)
		l.MessageBytes = c.messageBytes
		l.add("L", Request{Size: c.liveSize, Ready: endless, Live: true}, 1)
		l.add("b", Request{Size: c.backlogSize, Ready: endless}, 1)
		l.expect(c.want)
	}
}

func TestAWaiterIsWokenOnceForAllThatItCollectsAndNotInItsOwnEvent(t *testing.T) {
	var l Line
	wakes := 0
	w := &Waiter{Wake: func() { wakes++ }}
	l.Join(w, backlog, 1)
	for _, step := range []struct {
		awake         *Waiter
		grants, wakes int
	}{{nil, 3, 1}, {nil, 1, 1}, {w, 2, 0}} {
		wakes = 0
		var granted Amount
		for range step.grants {
			granted = granted.Plus(l.Grant(w, step.awake))
		}
		collected := w.Collect()
		if collected != granted || granted != Of(step.grants, backlog.Size) || wakes != step.wakes {
			t.Errorf("%+v: granted %v, collected %v, woken %d times", step, granted, collected, wakes)
		}
	}
}
